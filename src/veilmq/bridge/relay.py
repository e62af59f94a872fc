"""`Relay` carries messages from one end of a bridge to the other, and their acknowledgements back.

It stores no message. A message keeps its packet id, and its broker is answered only once the other one has
answered. So after any failure the two sessions resume the exchange as if they were joined directly.
"""

from collections import OrderedDict
from collections.abc import Callable

from veilmq.bridge.ends import End, Traffic, reason_in
from veilmq.errors import quoted
from veilmq.mqtt.codes import FAILURE, Reason
from veilmq.mqtt.encode import encode
from veilmq.mqtt.packets import Ack, InvalidPublish, Puback, Pubcomp, Publish, Pubrec, Pubrel

_MAY_WORK_LATER = Reason.UNSPECIFIED_ERROR, Reason.PACKET_IDENTIFIER_IN_USE, Reason.QUOTA_EXCEEDED

Translate = Callable[[Publish], bool]
"""Adapts a message to the other broker, in place. False if it is not to cross."""


class Tally:
    """What one direction has carried, over all its connections."""

    def __init__(self) -> None:
        self.carried = self.refused = 0
        self.last_refusal = ""


class Relay:
    def __init__(self, source: End, target: End, translate: Translate, tally: Tally) -> None:
        self._source = source
        self._target = target
        self._translate = translate
        self._tally = tally
        self._maximum_qos: int = target.connack.properties.get("maximum_qos", 2)
        self._keeps_retained = bool(target.connack.properties.get("retain_available", 1))
        self._owed: OrderedDict[int, Ack | None] = OrderedDict()
        """The answers for the source, which go in the order of its messages. None is one still to come."""
        self._sent: dict[int, Publish] = {}
        """The QoS and topic of each message that the target has yet to answer."""
        self._answered_here: set[int] = set()
        """The QoS 2 packet ids whose PUBREL would mean nothing to the target."""
        self.waiting_since = 0.0
        """When the target last answered, or began to owe an answer."""

    @property
    def is_waiting(self) -> bool:
        return bool(self._sent)

    def from_source(self, packet: Publish | InvalidPublish | Pubrel) -> None:
        if isinstance(packet, Pubrel):
            self._release(packet.packet_id)
            return
        packet_id, qos = packet.packet_id, packet.qos
        if qos:
            self._owed[packet_id] = None
        if isinstance(packet, InvalidPublish):
            self._note_refusal(packet.topic, packet.fault)
        elif self._translate(packet) and self._send(packet) and packet.qos:
            if not self._sent:
                self.waiting_since = self._target.loop.time()
            self._sent[packet_id] = Publish(packet.topic, qos=qos)
            return
        if qos:
            self._answer(packet_id, qos, is_final=True)

    def from_target(self, ack: Ack) -> None:
        if type(ack) is Pubcomp:
            self._source.send(Pubcomp(ack.packet_id))
        elif ack.reason in _MAY_WORK_LATER:  # An acknowledgement would lose the message.
            self._target.fail(f"{self._target.name} takes no message for now: {reason_in(ack)}")
        elif message := self._sent.pop(ack.packet_id, None):
            self.waiting_since = self._target.loop.time()
            if ack.reason >= FAILURE:
                self._tally.carried -= 1
                self._note_refusal(message.topic, f"{self._target.name} refused it: {reason_in(ack)}")
            self._answer(ack.packet_id, message.qos, is_final=ack.reason >= FAILURE or type(ack) is Puback)

    def _send(self, message: Publish) -> bool:
        message.qos = min(message.qos, self._maximum_qos)
        message.dup &= message.qos > 0
        message.retain &= self._keeps_retained
        frame = encode(message, self._target.version)
        if len(frame) > self._target.max_packet_size:
            self._note_refusal(message.topic, f"it is too large for {self._target.name}")
            return False
        self._tally.carried += 1
        self._target.send_frame(frame)
        return True

    def _answer(self, packet_id: int, qos: int, *, is_final: bool) -> None:
        if qos == 2 and is_final:
            self._answered_here.add(packet_id)
        self._owed[packet_id] = (Puback if qos == 1 else Pubrec)(packet_id)
        while self._owed and (ack := next(iter(self._owed.values()))):
            del self._owed[ack.packet_id]
            self._source.send(ack)

    def _release(self, packet_id: int) -> None:
        if packet_id in self._answered_here or self._maximum_qos < 2:
            self._answered_here.discard(packet_id)
            self._source.send(Pubcomp(packet_id))
        else:
            self._target.send(Pubrel(packet_id))

    def _note_refusal(self, topic: str, cause: str) -> None:
        self._tally.refused += 1
        # The first level says enough, and the rest may name someone who is later erased.
        self._tally.last_refusal = (
            f"a message under {quoted(topic.partition('/')[0])} was dropped, as {cause}"
        )


def handler(leaving: Relay, arriving: Relay) -> Callable[[Traffic], None]:
    """Returns the handler for the packets of the end that is the source of `leaving`."""

    def handle(packet: Traffic) -> None:
        if isinstance(packet, Publish | InvalidPublish | Pubrel):
            leaving.from_source(packet)
        else:
            arriving.from_target(packet)

    return handle
