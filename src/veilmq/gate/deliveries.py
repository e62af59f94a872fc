"""The only way from the broker to a client, and the place of the one decision."""

from collections import deque
from collections.abc import Sequence
from typing import Final

from veilmq.gate.context import Context
from veilmq.gate.in_flight import Delivery, InFlight, Unacknowledged
from veilmq.gate.lease import Lease
from veilmq.gate.records import Subscription
from veilmq.mqtt.codes import FAILURE
from veilmq.mqtt.encode import encode_publish
from veilmq.mqtt.packets import Ack, Puback, Pubcomp, Publish, Pubrec, Pubrel
from veilmq.mqtt.properties import NO_PROPERTIES, write_properties
from veilmq.policy import verdicts
from veilmq.policy.outcomes import Count, Outcome, bare, overruled
from veilmq.policy.stamps import Stamp

MAX_WAITING: Final = 1 << 20
"""Bytes of messages that may wait at the gate before the broker is paused."""
MAX_WAITING_BEFORE_PUBREL: Final = 32 << 20
"""The same, while the broker owes a PUBREL and so cannot be paused. Beyond it, QoS 0 messages are dropped."""
_OVERHEAD: Final = 512


class Copy:
    """Subscriptions that would get the same payload share one copy, which names them all."""

    def __init__(self, outcome: Outcome, shown: Publish) -> None:
        self.outcome = outcome
        self.shown = shown
        self.properties = shown.properties
        self.identifiers: list[int] = []
        self.qos = 0

    def add(self, via: Subscription) -> None:
        self.identifiers.append(via.identifier)
        self.qos = max(self.qos, via.options.qos)
        if via.client_identifier:
            named = [*self.properties.get("subscription_identifiers", ()), via.client_identifier]
            self.properties = {**self.properties, "subscription_identifiers": named}


Copies = dict[bytes | None, Copy]
"""What the reader gets, by the payload that a view made. None is the message as it came."""


class Deliveries:
    def __init__(self, context: Context, window: int, resumed: bool) -> None:
        self._resumed = resumed
        """Whether the broker may have queued messages for the session before this connection."""
        self._context = context
        self._client = context.client
        self._reader = context.principal
        self._session = session = context.session
        self._subscriptions = session.by_identifier
        self._upstream = context.link.upstream
        self._policy = context.services.policy
        self._tally = context.services.tally
        self._last_count: Count | None = None
        self._last_frame = context.services.last_frame
        self._write = context.client.transport.write
        self._lease = context.services.lease
        session.unacknowledged = state = session.unacknowledged or Unacknowledged()
        self._in_flight = InFlight(state, self._client, self._upstream, window)
        self._open_ids = self._in_flight.ids
        self._passes_through = False
        self._waiting: deque[Delivery] = deque()
        """Messages that wait for the lease or for room at the client. They are judged when they go."""
        self._waiting_bytes = 0
        self._awaits_lease = self._paused = self._client_left = False
        self._pubrels_due: set[int] = set()
        self._never_seen: set[int] = set()
        """Withheld QoS 2 packets that the client knows nothing of, whose PUBREL is still to come."""

    def deliver(
        self, message: Publish, qos: int, retain: bool, dup: bool, packet_id: int, identifiers: Sequence[int]
    ) -> None:
        named = identifiers or self._session.matching(message.topic)
        lapsed = self._lease is not None and not _may_judge(self._lease, message)
        if lapsed or self._waiting or (qos and not self._passes_through):
            self._enqueue(Delivery(message, qos, retain, dup, packet_id, named))
        else:
            self._attempt(message, qos, retain, dup, packet_id, named, None)

    def acknowledge(self, ack: Ack) -> None:
        """The client's PUBACK, PUBREC or PUBCOMP."""
        if self._passes_through or not self._in_flight.take_ack(ack):
            if type(ack) is not Pubrec or ack.reason >= FAILURE:
                self._open_ids.discard(ack.packet_id)
            elif ack.packet_id in self._open_ids:
                self._pubrels_due.add(ack.packet_id)
            ack.properties = NO_PROPERTIES  # They might hold a token.
            self._upstream.send(ack)
        if self._waiting or not self._passes_through:
            self.flush()

    def release(self, pubrel: Pubrel) -> None:
        packet_id = pubrel.packet_id
        self._pubrels_due.discard(packet_id)
        if packet_id in self._never_seen or self._in_flight.take_pubrel(packet_id):
            self._never_seen.discard(packet_id)
            self._upstream.send(Pubcomp(packet_id))
        else:
            self._open_ids.add(packet_id)
            self._client.send(Pubrel(packet_id, pubrel.reason))
        if self._waiting:
            self._regulate()

    def flush(self) -> None:
        """Sends the waiting messages that can go now, in order."""
        while self._waiting and not self._client.congested and self._has_lease(self._waiting[0].message):
            first = self._waiting[0]
            named = self._in_flight.unserved(first)
            if not self._attempt(
                first.message, first.qos, first.retain, first.dup, first.packet_id, named, first
            ):
                break
        self._passes_through = self._in_flight.passes_through
        self._regulate()

    def expect_no_acks(self) -> None:
        """The client has gone, and the broker's answers to its last packets may lie behind more messages."""
        self._client_left = True
        self._regulate()

    def close(self) -> None:
        self._waiting.clear()
        self._paused = False

    def _attempt(
        self,
        message: Publish,
        qos: int,
        retain: bool,
        dup: bool,
        packet_id: int,
        named: Sequence[int],
        queued: Delivery | None,
    ) -> bool:
        """Judges the message and sends its copies. False if one has to wait, to be judged again.

        Each copy that goes out is counted. If none does, the first refusal is.
        """
        refusal: Outcome | None = None
        copies: Copies | None = None
        sent, live = queued is not None and queued.sent, not (retain or self._resumed)
        try:
            for identifier in named:
                via = self._subscriptions.get(identifier) or self._session.stand_in(identifier, dup)
                if via is None:
                    continue
                outcome = self._policy.decide(self._reader, via, message.topic, message.stamp, live)
                shown = message
                if outcome[0] is verdicts.MINIMISED:
                    outcome, shown = self._policy.minimise(self._reader, outcome, message, live)
                if not outcome[0].allowed:
                    refusal = refusal or outcome
                elif len(named) > 1 or via.client_identifier or queued is not None:
                    copies = _gather(
                        copies or {}, None if shown is message else shown.payload, outcome, shown, via
                    )
                else:
                    frame = (
                        encode_publish(shown, self._client.v5, qos, retain, dup, packet_id, shown.properties)
                        if qos
                        else self._last_frame.encode(shown, self._client.v5, retain)
                    )
                    if not (sent := self._send(frame, outcome, qos, packet_id)):
                        refusal = overruled(outcome, verdicts.TOO_LARGE)
            if copies is not None:
                if qos and (queued is not None or len(copies) > 1):
                    queued = queued or self._append(Delivery(message, qos, retain, dup, packet_id, named))
                    if not self._send_in_turn(queued, copies):
                        return False
                    sent = queued.sent
                else:
                    for copy in copies.values():
                        sent = self._send_copy(copy, qos, retain, dup, packet_id) or sent
                refusal = refusal if sent else overruled([*copies.values()][-1].outcome, verdicts.TOO_LARGE)
        except Exception as error:
            refusal = bare(verdicts.FAILED, self._reader.name)
            self._context.report("internal error", f"a message was withheld after {error!r}")
        if not sent and refusal:
            self._last_count = self._tally.add(refusal, self._last_count)
        was_split = queued is not None and self._finish(queued)
        if qos and not sent and not was_split:
            self._acknowledge_withheld(qos, dup, packet_id)
        return True

    def _send_in_turn(self, delivery: Delivery, copies: Copies) -> bool:
        """False if the client has no room for the next copy."""
        self._passes_through = False
        for copy in copies.values():
            assigned = self._in_flight.assign(delivery, copy.identifiers, copy.qos, len(copies) == 1)
            if assigned is None:
                return False
            qos, packet_id = assigned
            if self._send_copy(copy, qos, delivery.retain, delivery.dup and qos > 0, packet_id):
                delivery.sent = True
                self._in_flight.record(delivery, copy.identifiers, qos, packet_id)
        return True

    def _send_copy(self, copy: Copy, qos: int, retain: bool, dup: bool, packet_id: int) -> bool:
        frame = encode_publish(copy.shown, self._client.v5, qos, retain, dup, packet_id, copy.properties)
        return self._send(frame, copy.outcome, qos, packet_id)

    def _send(self, frame: bytes, outcome: Outcome, qos: int, packet_id: int) -> bool:
        if len(frame) > self._client.max_packet_size:  # [MQTT-3.1.2-25]
            return False
        self._last_count = self._tally.add(outcome, self._last_count)
        if qos:
            self._open_ids.add(packet_id)
        self._write(frame)
        return True

    def _acknowledge_withheld(self, qos: int, dup: bool, packet_id: int) -> None:
        # The client may hold the id of a resend. Only a PUBREL frees it, so that one has to pass through.
        if qos == 2 and not dup:
            self._never_seen.add(packet_id)
        self._upstream.send(Puback(packet_id) if qos == 1 else Pubrec(packet_id))

    def _enqueue(self, delivery: Delivery) -> None:
        if self._client_left and self._waiting:
            return  # What is not acknowledged stays with the broker.
        if not delivery.qos and self._waiting_bytes > MAX_WAITING_BEFORE_PUBREL:
            text = f"over {MAX_WAITING_BEFORE_PUBREL} bytes wait for this reader's acknowledgements"
            self._context.report("message dropped", text)
            return
        self._append(delivery)
        if len(self._waiting) == 1:
            self.flush()
        else:
            self._regulate()

    def _append(self, delivery: Delivery) -> Delivery:
        self._waiting.append(delivery)
        self._waiting_bytes += _size(delivery.message)
        return delivery

    def _finish(self, delivery: Delivery) -> bool:
        """Takes it out of the queue first, since the broker may answer an acknowledgement with the next."""
        if self._waiting:
            self._waiting_bytes -= _size(self._waiting.popleft().message)
        return delivery.qos > 0 and self._in_flight.finish(delivery)

    def _has_lease(self, message: Publish) -> bool:
        if self._lease is None or _may_judge(self._lease, message):
            return True
        if not self._awaits_lease:
            self._awaits_lease = True
            self._lease.when_regained(self._lease_regained)
        return False

    def _lease_regained(self, _: None) -> None:
        self._awaits_lease = False
        if self._waiting or self._paused:
            self.flush()

    def _regulate(self) -> None:
        """Pausing a remote broker holds up its PUBRELs too, and the room at the client may depend on one."""
        full = self._waiting_bytes > MAX_WAITING and not self._pubrels_due and not self._client_left
        if full or self._awaits_lease or self._client.congested:
            self._paused = True
            self._upstream.pause()
        elif self._paused:
            self._paused = False
            self._upstream.resume()


def _may_judge(lease: Lease, message: Publish) -> bool:
    stamp: Stamp | None = message.stamp
    if stamp is None or stamp.foreign or stamp.state is None:  # Nothing vouches for its revision.
        return lease.holds()
    return lease.holds() and lease.covers((stamp.fired or stamp).revision)


def _gather(copies: Copies, key: bytes | None, outcome: Outcome, shown: Publish, via: Subscription) -> Copies:
    copy = copies.get(key)
    if copy is None:
        copy = copies[key] = Copy(outcome, shown)
    copy.add(via)
    return copies


def _size(message: Publish) -> int:
    return _OVERHEAD + len(message.topic) + len(message.payload) + len(write_properties(message.properties))
