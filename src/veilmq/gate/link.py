"""The broker's side of a gate: the capabilities in its CONNACK, and the requests that the gate waits on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from veilmq.limits import Limits
from veilmq.mqtt.packets import MAX_PACKET_ID, Connack, Connect, Suback, Subscribe, Unsuback, Unsubscribe
from veilmq.mqtt.ports import Upstream
from veilmq.mqtt.properties import Properties
from veilmq.steps import Done, Steps, wait

STAMP_ROOM = 1024
"""Bytes of the broker's maximum packet size that are reserved for the stamp."""


@dataclass(frozen=True, slots=True)
class BrokerCapabilities:
    receive_maximum: int
    packet_size: int
    maximum_qos: int
    retain: bool
    wildcards: bool
    shared: bool
    identifiers: bool

    @classmethod
    def of(cls, connack: Properties, limits: Limits) -> "BrokerCapabilities":
        packet_size = limits.packet_size
        if size := connack.get("maximum_packet_size"):
            packet_size = min(packet_size, size - min(STAMP_ROOM, size // 2))
        return cls(
            receive_maximum=min(limits.receive_maximum, connack.get("receive_maximum", MAX_PACKET_ID)),
            packet_size=packet_size,
            maximum_qos=connack.get("maximum_qos", 2),
            retain=bool(connack.get("retain_available", 1)),
            wildcards=bool(connack.get("wildcards_available", 1)),
            shared=bool(connack.get("shared_subscriptions_available", 1)),
            identifiers=bool(connack.get("subscription_identifiers_available", 1)),
        )

    def to_client(self) -> Properties:
        """The client's CONNACK properties. The gate always provides subscription identifiers itself."""
        properties: Properties = {
            "receive_maximum": self.receive_maximum,
            "maximum_packet_size": self.packet_size,
        }
        if self.maximum_qos < 2:
            properties["maximum_qos"] = self.maximum_qos
        if not self.retain:
            properties["retain_available"] = 0
        if not self.wildcards:
            properties["wildcards_available"] = 0
        if not self.shared:
            properties["shared_subscriptions_available"] = 0
        return properties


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
