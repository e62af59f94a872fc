"""Sends the copies that were allowed, counts them, and carries the acknowledgements in both directions."""

from collections.abc import Callable

from veilmq.gate.context import Context
from veilmq.gate.outbound.copies import OutgoingCopy
from veilmq.gate.outbound.delivery import Delivery
from veilmq.gate.outbound.inflight import Acks, InFlight, Unacknowledged
from veilmq.mqtt.codes import FAILURE
from veilmq.mqtt.encode import encode_publish
from veilmq.mqtt.packets import Ack, Puback, Pubcomp, Pubrec, Pubrel
from veilmq.mqtt.properties import NO_PROPERTIES
from veilmq.policy.outcomes import Count, Outcome


class Sender:
    def __init__(self, context: Context, window: int, state: Unacknowledged) -> None:
        self._client = context.client
        self._write = context.client.transport.write
        self._tally = context.services.tally
        self._last_count: Count | None = None
        self.acks = Acks(context.link.upstream)
        self._pubcomps = Acks(context.link.upstream)
        self.state = state
        self._window = window
        self.in_flight = InFlight(self.state, self._client, self.acks, window)
        self._open_ids = self.in_flight.ids
        self.passes_through = False
        """Whether a single copy may go under the broker's packet id."""
        self.pubrels_due: set[int] = set()
        self._never_seen: set[int] = set()
        """Withheld QoS 2 packets that the client knows nothing of, whose PUBREL is still to come."""

    def may_pass_one(self) -> bool:
        """Mosquitto 2.0 exceeds the Receive Maximum of a resumed session, so it is checked here too."""
        return self.passes_through and len(self._open_ids) < self._window

    def count(self, outcome: Outcome) -> None:
        self._last_count = self._tally.add(outcome, self._last_count)

    def send(self, frame: bytes, outcome: Outcome, qos: int, packet_id: int) -> bool:
        """Writes and counts a copy. Returns False if it is too large for the client."""
        if len(frame) > self._client.max_packet_size:  # [MQTT-3.1.2-25]
            return False
        self._last_count = self._tally.add(outcome, self._last_count)
        if qos:
            self._open_ids.add(packet_id)
        self._write(frame)
        return True

    def send_copies(self, delivery: Delivery, copies: list[OutgoingCopy]) -> bool:
        """False if the client has no room for the next copy."""
        for copy in copies:
            qos = packet_id = 0
            if delivery.qos:
                assigned = self.in_flight.assign(delivery, copy.identifiers, copy.qos, len(copies) == 1)
                if assigned is None:
                    return False
                qos, packet_id = assigned
            if self._send_copy(copy, qos, delivery.retain, delivery.dup and qos > 0, packet_id):
                delivery.sent = True
                if delivery.qos:
                    self.in_flight.record(delivery, copy.identifiers, qos, packet_id)
        return True

    def send_last_state(
        self, copy: OutgoingCopy, retain: bool, packet_id: int, on_ack: Callable[[], None]
    ) -> bool:
        """At QoS 1 if it has a packet id. False if it is too large for the client."""
        sent = self._send_copy(copy, 1 if packet_id else 0, retain, False, packet_id)
        if sent and packet_id:
            self.passes_through = False
            self.in_flight.record_last_state(packet_id, on_ack)
        return sent

    def acknowledge_withheld(self, qos: int, dup: bool, packet_id: int) -> None:
        # The client may hold the id of a resend. Only a PUBREL frees it, so that one has to pass through.
        if qos == 2 and not dup:
            self._never_seen.add(packet_id)
        self.acks.answer(Puback(packet_id) if qos == 1 else Pubrec(packet_id))

    def acknowledge(self, ack: Ack) -> bool:
        """Handles the client's PUBACK, PUBREC or PUBCOMP. Returns True if it went to the broker."""
        if not self.passes_through and self.in_flight.take_ack(ack):
            return False
        if type(ack) is not Pubrec or ack.reason >= FAILURE:
            self._open_ids.discard(ack.packet_id)
        elif ack.packet_id in self._open_ids:
            self.pubrels_due.add(ack.packet_id)
        ack.properties = NO_PROPERTIES  # They might hold a token.
        (self._pubcomps if type(ack) is Pubcomp else self.acks).relay(ack)
        return True

    def release(self, pubrel: Pubrel) -> None:
        packet_id = pubrel.packet_id
        self.pubrels_due.discard(packet_id)
        self._pubcomps.expect(packet_id)
        if packet_id in self._never_seen or self.in_flight.take_pubrel(packet_id):
            self._never_seen.discard(packet_id)
            self._pubcomps.answer(Pubcomp(packet_id))
        else:
            self._open_ids.add(packet_id)
            self._client.send(Pubrel(packet_id, pubrel.reason))

    def _send_copy(self, copy: OutgoingCopy, qos: int, retain: bool, dup: bool, packet_id: int) -> bool:
        frame = encode_publish(copy.shown, self._client.v5, qos, retain, dup, packet_id, copy.properties)
        if not self.send(frame, copy.outcome, qos, packet_id):
            return False
        for outcome in copy.further:
            self.count(outcome)
        return True
