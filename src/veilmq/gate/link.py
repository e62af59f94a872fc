"""The broker's side of a gate: sends CONNECT, SUBSCRIBE and UNSUBSCRIBE, and waits for the answers."""

from collections.abc import Callable, Sequence

from veilmq.mqtt.packets import Connack, Connect, Suback, Subscribe, Unsuback, Unsubscribe
from veilmq.mqtt.ports import Upstream
from veilmq.steps import Done, Steps, wait

Answer = Connack | Suback | Unsuback
_NO_PACKET_ID = 0


class Link:
    def __init__(self, upstream: Upstream) -> None:
        self.upstream = upstream
        self._expected: dict[int, Callable[[Answer], None]] = {}

    def connect(self, packet: Connect) -> Steps[Connack]:
        answers = yield from self._ask({_NO_PACKET_ID: packet})
        assert isinstance(answers[0], Connack)
        return answers[0]

    def request(self, packets: Sequence[Subscribe | Unsubscribe]) -> Steps[list[Suback | Unsuback]]:
        """Sends all packets at once, and returns their answers in the same order."""
        answers = yield from self._ask({packet.packet_id: packet for packet in packets})
        return [answer for answer in answers if not isinstance(answer, Connack)]

    def answered(self, answer: Answer) -> None:
        key = _NO_PACKET_ID if isinstance(answer, Connack) else answer.packet_id
        if collect := self._expected.pop(key, None):
            collect(answer)

    def _ask(self, packets: dict[int, Connect | Subscribe | Unsubscribe]) -> Steps[list[Answer]]:
        answers: dict[int, Answer] = {}

        def send(done: Done[None]) -> None:
            def collect(answer: Answer) -> None:
                answers[getattr(answer, "packet_id", _NO_PACKET_ID)] = answer
                if len(answers) == len(packets):
                    done(None)

            self._expected = dict.fromkeys(packets, collect)
            for packet in packets.values():
                self.upstream.send(packet)

        if packets:
            yield from wait(send)
        return [answers[key] for key in packets]
