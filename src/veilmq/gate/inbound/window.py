"""The receive window for a client's QoS 1 and 2 messages, which are acknowledged in their order."""

from collections import deque

from veilmq.gate.context import Context
from veilmq.mqtt.codes import FAILURE, Reason, Violation, describe, fitting
from veilmq.mqtt.encode import encode_ack
from veilmq.mqtt.packets import Ack, Puback, Pubcomp, Publish, Pubrec, Pubrel
from veilmq.mqtt.properties import NO_PROPERTIES, Properties
from veilmq.steps import Done

_MAY_WORK_LATER = (Reason.UNSPECIFIED_ERROR, Reason.PACKET_IDENTIFIER_IN_USE, Reason.QUOTA_EXCEEDED)


class InboundWindow:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._client = context.client
        self._window = context.capabilities.receive_maximum
        self._order: deque[int | Ack] = deque()
        """One entry per packet: its id until the answer is known, then the answer until it can be sent."""
        self.open: set[int] = set()
        """The packet ids whose exchange is not complete."""
        self.unreleased: set[int] = set()
        """The QoS 2 packet ids whose PUBREL has not arrived."""
        self._released_by_gate: set[int] = set()
        self._lowered: set[int] = set()
        """QoS 2 packets that went to the broker at QoS 1."""
        self._on_room: Done[None] | None = None
        self.is_closed = False
        """Whether the window is closed for good, because the client has left."""

    def acquire(self, packet: Publish) -> bool:
        """Takes a slot for the packet. Returns False if the window is full, and the packet has to wait."""
        packet_id = packet.packet_id
        if len(self._order) >= self._window or (
            len(self.open) >= self._window and packet_id not in self.open
        ):
            if packet.qos == 2 and self._client.v5 and len(self.unreleased) >= self._window > 0:
                text = f"more than {self._window} QoS 2 messages are unfinished"
                raise Violation(Reason.RECEIVE_MAXIMUM_EXCEEDED, text)
            return False
        self._order.append(packet_id)
        self.open.add(packet_id)
        if packet.qos == 2:
            self.unreleased.add(packet_id)
        return True

    @property
    def needs_pubrel(self) -> bool:
        """Whether a packet is waiting for a slot that only a PUBREL can free."""
        return self._on_room is not None and len(self.unreleased) >= self._window

    def when_room(self, done: Done[None]) -> None:
        self._on_room = done

    def expect_no_pubrel(self) -> None:
        """Closes the window if it waits for a PUBREL, because the client is no longer being read."""
        if self._on_room and self.unreleased:
            self.is_closed, self._window = True, 0
            self._announce_room()

    def answer(self, packet: Publish, reason: int = 0, properties: Properties = NO_PROPERTIES) -> None:
        """Acknowledges a packet that the gate does not forward to the broker."""
        if packet.qos == 1:
            self._settle(Puback(packet.packet_id, reason, properties))
        elif packet.qos == 2:
            if reason < FAILURE or not self._client.v5:
                self._context.session.finished_here.add(packet.packet_id)
            elif packet.dup and self._context.capabilities.maximum_qos == 2:
                # The broker may have the first attempt, and would take the id's next message for a duplicate.
                self._released_by_gate.add(packet.packet_id)
                self._context.link.upstream.send(Pubrel(packet.packet_id))
            self._settle(Pubrec(packet.packet_id, reason, properties))

    def withdraw(self, packet: Publish) -> None:
        """Frees the slot of the newest packet without acknowledging it."""
        if packet.qos:
            self._order.pop()
            self._finish(packet.packet_id)

    def relay(self, ack: Ack) -> None:
        """Passes the broker's PUBACK or PUBREC on to the client."""
        if ack.reason >= FAILURE:
            text = ack.properties.get("reason_string", describe(ack.reason))
            ack.reason = fitting(ack.reason, "PUBACK")
            self._context.report("publish refused", text)
            if not self._client.v5 and ack.reason in _MAY_WORK_LATER:
                # An acknowledgement would lose the message. Closing makes the client send it again.
                raise Violation(ack.reason, text)
        if self._lowered and ack.packet_id in self._lowered:
            self._lowered.remove(ack.packet_id)
            self._context.session.finished_here.add(ack.packet_id)
            ack = Pubrec(ack.packet_id)
        self._settle(ack)

    def lower(self, packet: Publish) -> None:
        """Lowers the QoS for an MQTT 3 client, which cannot learn the broker's maximum."""
        highest = self._context.capabilities.maximum_qos
        if highest:
            self._lowered.add(packet.packet_id)
        else:
            self.answer(packet)
        packet.qos, packet.dup = highest, False

    def _settle(self, ack: Ack) -> None:
        order = self._order
        if order and order[0] == ack.packet_id:
            order.popleft()
            self._send(ack)
            self._send_those_waiting()
            if self._on_room:
                self._announce_room()
        elif ack.packet_id in order:
            order[order.index(ack.packet_id)] = ack

    def _send_those_waiting(self) -> None:
        while self._order and isinstance(waiting := self._order[0], Ack):
            self._order.popleft()
            self._send(waiting)

    def release(self, pubrel: Pubrel) -> None:
        """Forwards a PUBREL, even if the gate answered the PUBLISH: the broker may have a first attempt."""
        self.unreleased.discard(pubrel.packet_id)
        if self._context.capabilities.maximum_qos == 2:
            self._context.link.upstream.send(Pubrel(pubrel.packet_id))
        else:
            self.complete(Pubcomp(pubrel.packet_id, Reason.PACKET_IDENTIFIER_NOT_FOUND))

    def complete(self, pubcomp: Pubcomp) -> None:
        packet_id, finished_here = pubcomp.packet_id, self._context.session.finished_here
        if packet_id in self._released_by_gate:
            self._released_by_gate.remove(packet_id)
            return
        reason = Reason.SUCCESS if packet_id in finished_here else pubcomp.reason
        finished_here.discard(packet_id)
        self._client.send(Pubcomp(packet_id, reason))
        self._finish(packet_id)
        self._announce_room()

    def _send(self, ack: Ack) -> None:
        client = self._client
        if ack.properties:
            client.send(ack)
        else:
            client.write_reply(encode_ack(ack, client.v5))
        if type(ack) is Puback:
            self.open.discard(ack.packet_id)
        elif ack.reason >= FAILURE and client.v5:
            self._finish(ack.packet_id)

    def _finish(self, packet_id: int) -> None:
        self.open.discard(packet_id)
        self.unreleased.discard(packet_id)

    def _announce_room(self) -> None:
        done, self._on_room = self._on_room, None
        if done:
            done(None)
