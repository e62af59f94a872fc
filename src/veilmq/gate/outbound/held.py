"""Tracks the messages that all gates hold, to enforce their memory limit and to purge them on erasure."""

from collections import OrderedDict, deque
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Final

from veilmq.gate.outbound.delivery import Delivery
from veilmq.mqtt.packets import NEVER_EXPIRES, Publish
from veilmq.mqtt.ports import Clock, Timer
from veilmq.policy import verdicts
from veilmq.policy.access.principals import Principal
from veilmq.policy.engine import Policy
from veilmq.policy.outcomes import Outcome, Tally, bare, overruled, verdict_of
from veilmq.policy.selection import after_erasures
from veilmq.policy.views.minimiser import size_of
from veilmq.policy.wire.stamps import UNREADABLE
from veilmq.sessions.model import Session, Subscription

MAX_SESSION_BYTES = 32 << 20
MAX_BYTES = 256 << 20
"""The limits on last states: of one session, and of all."""
OVERHEAD: Final = 1024
PER_TURN: Final = 500


class LastState:
    """The latest message of a topic that `--every` has held back from some subscriptions."""

    def __init__(
        self, delivery: Delivery, due: int, via: Subscription, thinned: Outcome, revision: int
    ) -> None:
        self.delivery = delivery
        self.due = due
        self.size = size_of(delivery.message) + OVERHEAD
        self.via = via
        self.uncounted: Outcome | None = thinned
        """The outcome to count if the message is never sent. It is None once the message has been counted."""
        self.revision = revision
        self.is_in_flight = False
        self.ack_broker: Callable[[], None] | None = None
        """Set while the broker still has the message."""


class SessionLastStates:
    """The last states of one session."""

    def __init__(
        self, held: "HeldMessages", session: Session, reader: Principal, policy: Policy, tally: Tally
    ) -> None:
        self.session = session
        self.reader = reader
        self.by_topic: dict[str, list[LastState]] = {}
        self.bytes = 0
        self.timer: Timer | None = None
        self._held = held
        self._policy = policy
        self._tally = tally

    def add(self, state: LastState) -> None:
        self.by_topic.setdefault(state.delivery.message.topic, []).append(state)
        self.bytes += state.size
        self._held.bytes += state.size

    def remove(self, state: LastState) -> None:
        """Removes a state, counts it if that is still to do, and acknowledges it to the broker."""
        topic = state.delivery.message.topic
        states = self.by_topic.get(topic, [])
        if state not in states:
            return
        states.remove(state)
        if not states:
            del self.by_topic[topic]
        self.bytes -= state.size
        self._held.bytes -= state.size
        if outcome := state.uncounted:
            is_current = state.revision == self._policy.revision
            self._tally.add(outcome if is_current else self._recount(state), None)
        if state.ack_broker:
            state.ack_broker()

    def _recount(self, state: LastState) -> Outcome:
        """Decides again, because the old outcome might name a subject who has been erased since."""
        message = state.delivery.message
        try:
            outcome = self._policy.decide(self.reader, state.via, message.topic, message.stamp)
        except Exception:
            return bare(verdicts.THINNED, self.reader.name)
        verdict = verdict_of(outcome)
        is_refusal = not verdict.allowed and verdict is not verdicts.UNRECORDED
        return outcome if is_refusal else overruled(outcome, verdicts.THINNED)


class HeldMessages:
    def __init__(self) -> None:
        self.bytes = 0
        """The size of all last states."""
        self.queues: dict[int, deque[Delivery]] = {}
        """The waiting messages of each connection that has had any."""
        self._online: dict[SessionLastStates, None] = {}
        self._offline: OrderedDict[str, SessionLastStates] = OrderedDict()

    def register(self, owner: SessionLastStates) -> None:
        self._online[owner] = None

    def resume(self, session: Session, clock: Clock) -> SessionLastStates | None:
        """Returns the states that the session's last connection left, unless another gateway served it."""
        owner = self._offline.pop(session.client_id, None)
        if owner is None:
            return None
        if owner.timer:
            owner.timer.cancel()
        left = owner.session
        if left is session or (left.expires_at is not None and left.expires_at == session.loaded_expires_at):
            owner.session = session
            return owner
        self._discard(owner, clock)
        return None

    def leave(self, owner: SessionLastStates, clock: Clock) -> None:
        session = owner.session
        if not (owner.by_topic and session.expiry):
            self._discard(owner, clock)
            return
        self._online.pop(owner, None)
        self._offline[session.client_id] = owner
        if session.expiry != NEVER_EXPIRES:
            owner.timer = clock.call_later(0, lambda: self._expire_later(owner, clock))

    def make_room(self, owner: SessionLastStates, message: Publish, clock: Clock) -> bool:
        """Returns whether the message fits, after evicting states of the sessions longest offline."""
        size = size_of(message) + OVERHEAD
        if owner.bytes + size > MAX_SESSION_BYTES:
            return False
        while self.bytes + size > MAX_BYTES and self._offline:
            oldest = next(iter(self._offline.values()))
            if oldest.by_topic:
                oldest.remove(oldest.by_topic[next(reversed(oldest.by_topic))][0])
            else:
                self._end(oldest, clock)
        return self.bytes + size <= MAX_BYTES

    def purge(self, policy: Policy, clock: Clock) -> None:
        """Clears the payloads that an erasure has made undeliverable."""
        _in_turns(self._purging(policy), clock)

    def _purging(self, policy: Policy) -> Iterator[None]:
        for queue in list(self.queues.values()):
            for delivery in list(queue):
                message = delivery.message
                left = after_erasures(policy, message)
                if left is not message:
                    delivery.message = left or _blank(policy, message)
                    delivery.transformations, delivery.live_at = None, -1
                yield
        for owner in [*self._online, *self._offline.values()]:
            for topic in list(owner.by_topic):
                for state in list(owner.by_topic.get(topic, ())):
                    left = after_erasures(policy, state.delivery.message)
                    if left is None:
                        owner.remove(state)
                    # An open exchange may still refer to a state that has been removed.
                    state.delivery.message = left or Publish("")
                yield

    def _expire_later(self, owner: SessionLastStates, clock: Clock) -> None:
        """Runs one loop iteration after the connection ends, when its DISCONNECT's expiry is known."""
        owner.timer = clock.call_later(owner.session.expiry, lambda: self._end(owner, clock))

    def _end(self, owner: SessionLastStates, clock: Clock) -> None:
        if owner.timer:
            owner.timer.cancel()
        del self._offline[owner.session.client_id]
        self._discard(owner, clock)

    def _discard(self, owner: SessionLastStates, clock: Clock) -> None:
        self._online.pop(owner, None)
        _in_turns(_emptying(owner), clock)


def _blank(policy: Policy, message: Publish) -> Publish:
    """A message with no payload that nobody gets. If its topic does not say so, its stamp has to."""
    is_erased = policy.is_erased(message.topic, message.stamp)
    return Publish(message.topic, stamp=message.stamp if is_erased else UNREADABLE)


def _emptying(owner: SessionLastStates) -> Iterator[None]:
    for states in list(owner.by_topic.values()):
        for state in list(states):
            owner.remove(state)
            yield


def _in_turns(steps: Iterator[None], clock: Clock) -> None:
    if len(list(islice(steps, PER_TURN))) == PER_TURN:
        clock.call_later(0, lambda: _in_turns(steps, clock))
