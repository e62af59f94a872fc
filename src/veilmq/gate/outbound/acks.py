"""Sends acknowledgements to the broker in the order of its packets, whether the client or gate made them."""

from collections import OrderedDict

from veilmq.mqtt.packets import Ack
from veilmq.mqtt.ports import Upstream


class Acks:
    """Orders the answers to one kind of packet: PUBLISH [MQTT-4.6.0-2, MQTT-4.6.0-3], or PUBREL.

    Mosquitto 2.0 refills its window by the position of the message that is acknowledged. An answer from far
    back frees room and refills nothing, so the next new message overtakes all that are queued.
    """

    def __init__(self, upstream: Upstream) -> None:
        self._upstream = upstream
        self._due: OrderedDict[int, None] = OrderedDict()
        self._own: dict[int, Ack | None] = {}
        """The answers that wait for their turn. None is one that the gate has yet to give."""

    def expect(self, packet_id: int) -> None:
        """Reserves the packet's position in the order. Otherwise its answer is sent at once."""
        self._due[packet_id] = None

    def take_over(self, packet_id: int) -> None:
        """The gate will answer this packet, perhaps after the client has answered later ones."""
        if packet_id in self._due:
            self._own[packet_id] = None

    def skip(self, packet_id: int) -> None:
        """Removes the packet from the order, so that later answers do not wait for it."""
        self._due.pop(packet_id, None)
        self._send_ready()

    def relay(self, ack: Ack) -> None:
        """Forwards the client's answer. It waits only for earlier answers that the gate has to give."""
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
