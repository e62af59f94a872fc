"""Keeps the last message that `--every` held back on each topic, and decides when it may be sent."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from heapq import heappop, heappush
from typing import Final, Protocol, runtime_checkable

from veilmq.gate.context import Context
from veilmq.gate.outbound.copies import Judgement, OutgoingCopy
from veilmq.gate.outbound.delivery import Delivery
from veilmq.gate.outbound.held import MAX_BYTES, MAX_SESSION_BYTES, LastState, SessionLastStates
from veilmq.gate.outbound.sender import Sender
from veilmq.mqtt.packets import Publish
from veilmq.mqtt.ports import Timer
from veilmq.policy import verdicts
from veilmq.policy.outcomes import overruled, purpose_of, verdict_of
from veilmq.policy.revisions import MICROSECONDS
from veilmq.policy.sparkplug.merging import merged
from veilmq.policy.sparkplug.topics import Address, address_of
from veilmq.policy.views.minimiser import publication_time
from veilmq.steps import ignore

SETTLE_SECONDS: Final = 0.2
"""A broker that has room and sends nothing for this long is taken to have no backlog."""


@runtime_checkable
class SupportsSetAside(Protocol):
    """A broker that can keep a message unacknowledged at no cost to the reader's window."""

    def set_aside(self, packet_id: int) -> bool:
        """False if it keeps too many already."""


class LastStates:
    def __init__(self, context: Context, sender: Sender, wake: Callable[[], None]) -> None:
        services = context.services
        self._context = context
        self._held = services.held
        self._clock = services.clock
        self._policy = services.policy
        self._sender = sender
        self._wake = wake
        self._timer: Timer | None = None
        self._timer_at = 0.0
        self._states = self._held.resume(context.session, self._clock) or SessionLastStates(
            self._held, context.session, context.principal, services.policy, services.tally
        )
        self._states.reader = context.principal
        self._held.register(self._states)
        self.by_topic = self._states.by_topic
        self._scheduled = dict.fromkeys(self.by_topic, 0)
        self._schedule = [(0, topic) for topic in sorted(self.by_topic)]
        """A heap of the topics, by when to look at them next."""
        self._active_at = self._clock.now()
        self._reached = 0
        """When the latest message from the broker was published."""
        if self.by_topic:
            self._wake_in(SETTLE_SECONDS)

    def update(self, delivery: Delivery, judgement: Judgement) -> LastState | None:
        """Records a message whose allowed copies were sent. Returns its new state that is due last."""
        topic, kept = delivery.message.topic, []
        self.note_activity()
        if judgement.address is not None and judgement.address.is_birth_or_death:
            self._supersede_data(judgement.address)
        early = {one for copy in judgement.early.values() for one in copy.identifiers}
        for copy in judgement.copies.values() if delivery.sent else ():
            served = [one for one in copy.identifiers if one not in early]
            if not self._has_later(delivery, served):
                self._supersede(topic, served)
        for (content, _), copy in judgement.early.items():
            sent = judgement.copies.get(content)
            is_repeat = sent is not None and sent.shown.stamp is copy.shown.stamp and not delivery.retain
            if is_repeat and "subscription_identifiers" not in copy.properties:
                self._supersede(topic, copy.identifiers)  # Another subscription has brought the same.
            elif state := self._hold(delivery, copy):
                kept.append(state)
        for state in kept[1:]:
            state.uncounted = None
        return max(kept, key=lambda state: state.due, default=None)

    def leave_with_broker(self, state: LastState, delivery: Delivery) -> bool:
        """Delays the acknowledgement, so that the state survives a restart. False if the broker cannot."""
        if not self.set_aside(delivery):
            return False
        state.ack_broker = partial(
            self._sender.acknowledge_withheld, delivery.qos, delivery.dup, delivery.packet_id
        )
        return True

    def set_aside(self, delivery: Delivery) -> bool:
        """Leaves a message unacknowledged and outside the reader's window, if the broker can do that."""
        upstream = self._context.link.upstream
        if not (self._context.session.expiry and isinstance(upstream, SupportsSetAside)):
            return False
        if not upstream.set_aside(delivery.packet_id):
            return False
        self._sender.acks.skip(delivery.packet_id)
        return True

    def send(self, state: LastState, judgement: Judgement, packet_id: int) -> None:
        """Acts on the judgement of a state that was due."""
        delivery = state.delivery
        delivery.transformations = None
        copies, early = list(judgement.copies.values()), list(judgement.early.values())
        refusal = judgement.refusal
        if copies:
            copy = copies.pop(0)
            rest = [one for other in (*copies, *early) for one in other.identifiers]
            packet_id = packet_id if copy.qos else 0
            on_ack = partial(self._states.remove, state)
            sent = self._sender.send_last_state(copy, delivery.retain, packet_id, on_ack)
            refusal = overruled(copy.outcome, verdicts.TOO_LARGE)
            if sent:
                state.uncounted = None
            if rest:  # A change of rules has given its subscriptions different views.
                self._add(delivery, delivery.message, rest, state.due, copy).uncounted = None
            if sent and packet_id:
                state.is_in_flight, delivery.identifiers = True, copy.identifiers
                return
        elif early:
            self.postpone(state, min(copy.due for copy in early))
            return
        if refusal is not None and state.uncounted is not None:
            state.uncounted, state.revision = refusal, self._policy.revision
        self._states.remove(state)

    def postpone(self, state: LastState, due: int) -> None:
        state.due = due
        topic = state.delivery.message.topic
        if due < self._scheduled.get(topic, due + 1):
            self._scheduled[topic] = due
            heappush(self._schedule, (due, topic))

    def note_activity(self) -> None:
        self._active_at = self._clock.now()

    def next_due(self, first: Delivery | None) -> LastState | None:
        """A state whose period is over, and which no message in the broker's backlog can supersede.

        `first` is the next waiting message. A state that fell due before its publication is sent first.
        """
        now = self._now()
        if first is not None:
            published_at = first.published_at or publication_time(first.message)
            self._reached = (published_at or (now if first.live_at >= 0 else 0)) - 1
        is_idle = first is None and self._sender.in_flight.has_room()
        has_settled = is_idle and self._clock.now() >= self._active_at + SETTLE_SECONDS
        horizon = now if has_settled else min(now, self._reached)
        if first is not None:
            self.note_activity()
        while self._schedule and self._schedule[0][0] <= horizon:
            due, topic = self._schedule[0]
            if state := self._first_due(topic, horizon):
                return state
            heappop(self._schedule)
            if self._scheduled.get(topic) == due:
                del self._scheduled[topic]
                for state in self.by_topic.get(topic, ()):
                    if not state.is_in_flight:
                        self.postpone(state, state.due)
        if self._schedule:
            left = (self._schedule[0][0] - now) / MICROSECONDS
            if left > 0:
                self._wake_in(left)
            elif is_idle:
                self._wake_in(self._active_at + SETTLE_SECONDS - self._clock.now())
        return None

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer, self._wake = None, ignore
        self._sender.in_flight.forget_callbacks()
        for states in list(self.by_topic.values()):
            for state in list(states):
                state.is_in_flight = False
                if state.ack_broker:  # The broker will send it again.
                    state.ack_broker = state.uncounted = None
                    self._states.remove(state)
        self._held.leave(self._states, self._clock)

    def _hold(self, delivery: Delivery, copy: OutgoingCopy) -> LastState | None:
        """Keeps an early copy. None if it is not kept, and so is only thinned."""
        if self._has_later(delivery, copy.identifiers):
            return None
        message = delivery.message
        if address_of(message.topic) is not None:
            if delivery.live_at == self._policy.revision:
                message = replace(message, stamp=self._policy.stamp_on_arrival(message.topic, message.stamp))
            for earlier in self._overlapping(message.topic, copy.identifiers):
                message = self._with_earlier_metrics(earlier.delivery, message, copy)
        self._supersede(message.topic, copy.identifiers)
        if not self._held.make_room(self._states, message, self._clock):
            text = f"last states may take {MAX_SESSION_BYTES} bytes for a session, and {MAX_BYTES} for all"
            self._context.report("last state not kept", text)
            return None
        state = self._add(delivery, message, copy.identifiers, copy.due, copy)
        if delivery.sent:
            state.uncounted = None
        return state

    def _with_earlier_metrics(self, held: Delivery, later: Publish, copy: OutgoingCopy) -> Publish:
        """Carries Sparkplug metrics over, if the reader may have them on the later message's terms."""
        policy, earlier, topic = self._policy, held.message, later.topic
        old, new = earlier.stamp, later.stamp
        if old is None or new is None or old.foreign or new.foreign or held.expires_at is not None:
            return later
        outcome = policy.decide(self._context.principal, copy.via, topic, old)
        then, now = policy.attribution(topic, old), policy.attribution(topic, new)
        is_alike = (
            verdict_of(outcome).allowed
            and purpose_of(outcome) == purpose_of(copy.outcome)
            and (old.publisher, old.narrowing) == (new.publisher, new.narrowing)
            and (then.subjects, then.views) == (now.subjects, now.views)
        )
        if not is_alike or new.terms.max_age:
            return later
        payload, aliases = merged(earlier.payload, later.payload, old.aliases, new.aliases)
        return replace(later, payload=payload, stamp=new.with_aliases(aliases))

    def _add(
        self, delivery: Delivery, message: Publish, identifiers: list[int], due: int, copy: OutgoingCopy
    ) -> LastState:
        if delivery.live_at == self._policy.revision:
            message = replace(message, stamp=self._policy.stamp_on_arrival(message.topic, message.stamp))
        # After a restart, nothing could release a QoS 2 packet id that only the gate knew.
        kept = Delivery(message, min(delivery.qos, 1), delivery.retain, False, 0, identifiers)
        kept.published_at, kept.expires_at = delivery.published_at, delivery.expires_at
        kept.live_at, kept.is_last_state = delivery.live_at, True
        state = LastState(kept, due, copy.via, copy.outcome, self._policy.revision)
        self._states.add(state)
        self.postpone(state, due)
        return state

    def _has_later(self, delivery: Delivery, identifiers: Sequence[int]) -> bool:
        """Whether a newer state is held. A retained or resent message can arrive after a newer one."""
        if not (delivery.retain or delivery.dup) or not delivery.message.payload:
            return False
        published_at = delivery.published_at or publication_time(delivery.message)
        states = self._overlapping(delivery.message.topic, identifiers)
        return any(state.delivery.published_at > published_at > 0 for state in states)

    def _supersede(self, topic: str, identifiers: Sequence[int]) -> None:
        """Removes these subscriptions from the topic's states, because they have a newer message."""
        for state in self._overlapping(topic, identifiers):
            state.delivery.identifiers = [one for one in state.delivery.identifiers if one not in identifiers]
            if not state.delivery.identifiers:
                self._states.remove(state)

    def _supersede_data(self, address: Address) -> None:
        """A birth has newer values and may have other aliases, and no data may follow a death."""
        of_devices = address.node_topic("DDATA") + "/"
        if address.device is None:
            topics = [
                address.node_topic("NDATA"),
                *(one for one in self.by_topic if one.startswith(of_devices)),
            ]
        else:
            topics = [of_devices + address.device]
        for topic in topics:
            for state in list(self.by_topic.get(topic, ())):
                if not state.is_in_flight:
                    self._states.remove(state)

    def _first_due(self, topic: str, horizon: int) -> LastState | None:
        for state in self.by_topic.get(topic, ()):
            if state.due <= horizon and not state.is_in_flight:
                return state
        return None

    def _overlapping(self, topic: str, identifiers: Sequence[int]) -> list[LastState]:
        states = self.by_topic.get(topic, ())
        return [state for state in states if any(one in identifiers for one in state.delivery.identifiers)]

    def _now(self) -> int:
        return int(self._policy.steady_time() * MICROSECONDS)

    def _wake_in(self, seconds: float) -> None:
        seconds = max(seconds, 0.001)
        at = self._clock.now() + seconds
        if self._timer is None or at < self._timer_at - 0.001:
            if self._timer:
                self._timer.cancel()
            self._timer, self._timer_at = self._clock.call_later(seconds, self._woken), at

    def _woken(self) -> None:
        self._timer = None
        self._wake()
