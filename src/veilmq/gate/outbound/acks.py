"""Answers the broker in the order of its packets, whether the client gives an answer or the gate does."""

from collections import OrderedDict

from veilmq.mqtt.packets import Ack
from veilmq.mqtt.ports import Upstream


class Acks:
    """The answers to one kind of packet: to PUBLISH [MQTT-4.6.0-2, MQTT-4.6.0-3], or to PUBREL.

    Mosquitto 2.0 refills its window by the position of the message that is acknowledged. An answer from far
    back frees room and refills nothing, so the next new message overtakes all that are queued.
    """

    def __init__(self, upstream: Upstream) -> None:
        self._upstream = upstream
        self._due: OrderedDict[int, None] = OrderedDict()
        self._own: dict[int, Ack | None] = {}
        """The answers that wait for their turn. None is one that the gate has yet to give."""

    def expect(self, packet_id: int) -> None:
        """Without this, the packet's answer goes at once."""
        self._due[packet_id] = None

    def take_over(self, packet_id: int) -> None:
        """The gate will answer this packet, perhaps after the client has answered later ones."""
        if packet_id in self._due:
            self._own[packet_id] = None

    def skip(self, packet_id: int) -> None:
        """Nothing waits for the answer to this packet."""
        self._due.pop(packet_id, None)
        self._send_ready()

    def relay(self, ack: Ack) -> None:
        """Passes on the client's answer. It waits only for the gate's: any other disorder is the client's."""
        if self._own and ack.packet_id in self._due and next(iter(self._due)) in self._own:
            self.answer(ack)
            return
        if self._due:
            self._due.pop(ack.packet_id, None)
        if self._own:
            self._own.pop(ack.packet_id, None)
        self._upstream.send(ack)
        if self._own:
            self._send_ready()

    def answer(self, ack: Ack) -> None:
        """Sends the gate's own answer, once all earlier packets have theirs."""
        if ack.packet_id in self._due:
            self._own[ack.packet_id] = ack
            self._send_ready()
        else:
            self._upstream.send(ack)

    def _send_ready(self) -> None:
        while self._own and self._due and (ack := self._own.get(next(iter(self._due)))) is not None:
            del self._own[ack.packet_id], self._due[ack.packet_id]
            self._upstream.send(ack)
