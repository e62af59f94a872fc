"""`Relay` carries messages from one end of a bridge to the other, and their acknowledgements back.

It stores no message. A message keeps its packet id, and its broker is answered only once the other one has
answered. So after any failure the two sessions resume the exchange as if they were joined directly.
"""

from collections import OrderedDict
from collections.abc import Callable

from veilmq.bridge.ends import End, Traffic, reason_in
from veilmq.bridge.suspects import Suspects, fingerprint
from veilmq.errors import Refusal, quoted, refused
from veilmq.mqtt.codes import FAILURE, Reason, Version
from veilmq.mqtt.encode import encode_publish
from veilmq.mqtt.packets import Ack, InvalidPublish, Puback, Pubcomp, Publish, Pubrec, Pubrel

_MAY_WORK_LATER = Reason.UNSPECIFIED_ERROR, Reason.PACKET_IDENTIFIER_IN_USE, Reason.QUOTA_EXCEEDED

Translate = Callable[[Publish], bool]
"""Adapts a message to the other end, in place. False if it is not to cross. Raises `Refusal` if it cannot."""


class Tally:
    """What one direction has carried, over all its connections."""

    def __init__(self) -> None:
        self.carried = self.refused = 0
        self.last_refusal = ""
        self.suspects = Suspects()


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
        """The messages that the target has yet to answer."""
        self._set_aside: list[Publish] = []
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
        elif self._pass_on(packet):
            return
        if qos:
            self._answer(packet_id, qos, is_final=True)

    def note_hang_up(self) -> None:
        if first := next(iter(self._sent.values()), None):
            self._tally.suspects.blame(fingerprint(first))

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
            self._tally.suspects.clear()
            while self._set_aside:
                suspect = self._set_aside.pop()
                self._note_refusal(suspect.topic, f"{self._target.name} hangs up on it")
                self._answer(suspect.packet_id, suspect.qos, is_final=True)

    def _pass_on(self, message: Publish) -> bool:
        """Returns whether the source has to wait for the target's answer."""
        try:
            if not self._translate(message):
                return False
            frame = self._frame_of(message)
        except Refusal as refusal:
            self._note_refusal(message.topic, refusal.text)
            return False
        if message.qos and self._tally.suspects.is_set_aside(message):
            self._set_aside.append(message)
            return True
        self._tally.carried += 1
        self._target.send_frame(frame)
        if is_answered := min(message.qos, self._maximum_qos) > 0:
            if not self._sent:
                self.waiting_since = self._target.loop.time()
            self._sent[message.packet_id] = message
        return is_answered

    def _frame_of(self, message: Publish) -> bytes:
        qos, retain = min(message.qos, self._maximum_qos), message.retain and self._keeps_retained
        v5, dup = self._target.version is Version.V5, message.dup and qos > 0
        frame = encode_publish(message, v5, qos, retain, dup, message.packet_id, message.properties)
        if len(frame) > self._target.max_packet_size:
            raise refused(f"it is too large for {self._target.name}")
        return frame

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
