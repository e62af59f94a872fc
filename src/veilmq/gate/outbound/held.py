"""The messages that all gates together hold, for their memory limit and for erasures."""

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
from veilmq.policy.outcomes import Outcome, Tally, bare, overruled
from veilmq.policy.views.minimiser import size_of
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
        """What the audit is to count if it never goes. None once the message has been counted."""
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
        """Takes it off, counts it if that is still to do, and lets the broker forget it."""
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
            self._tally.add(
                outcome if state.revision == self._policy.revision else self._recount(state), None
            )
        if state.ack_broker:
            state.ack_broker()

    def _recount(self, state: LastState) -> Outcome:
        """The old outcome might name someone who has been erased since."""
        message = state.delivery.message
        try:
            outcome = self._policy.decide(self.reader, state.via, message.topic, message.stamp)
        except Exception:
            return bare(verdicts.THINNED, self.reader.name)
        is_refusal = not outcome[0].allowed and outcome[0] is not verdicts.UNRECORDED
        return outcome if is_refusal else overruled(outcome, verdicts.THINNED)


class HeldMessages:
    def __init__(self) -> None:
        self.bytes = 0
        """Of last states."""
        self.queues: dict[int, deque[Delivery]] = {}
        """The waiting messages of each connection that has had any."""
        self._online: dict[SessionLastStates, None] = {}
        self._offline: OrderedDict[str, SessionLastStates] = OrderedDict()

    def register(self, shelf: SessionLastStates) -> None:
        self._online[shelf] = None

    def resume(self, session: Session, clock: Clock) -> SessionLastStates | None:
        """What the session's last connection left, unless another gateway has served it since."""
        shelf = self._offline.pop(session.client_id, None)
        if shelf is None:
            return None
        if shelf.timer:
            shelf.timer.cancel()
        left = shelf.session
        if left is session or (left.expires_at is not None and left.expires_at == session.loaded_expires_at):
            shelf.session = session
            return shelf
        self._discard(shelf, clock)
        return None

    def leave(self, shelf: SessionLastStates, clock: Clock) -> None:
        session = shelf.session
        if not (shelf.by_topic and session.expiry):
            self._discard(shelf, clock)
            return
        self._online.pop(shelf, None)
        self._offline[session.client_id] = shelf
        if session.expiry != NEVER_EXPIRES:
            shelf.timer = clock.call_later(0, lambda: self._expire_later(shelf, clock))

    def make_room(self, shelf: SessionLastStates, message: Publish, clock: Clock) -> bool:
        """Sessions that have been offline the longest give up theirs first."""
        size = size_of(message) + OVERHEAD
        if shelf.bytes + size > MAX_SESSION_BYTES:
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
                if policy.is_erased(message.topic, message.stamp):
                    delivery.message = Publish(message.topic, stamp=message.stamp)
                    delivery.transformations, delivery.live_at = None, -1
                yield
        for shelf in [*self._online, *self._offline.values()]:
            for topic in list(shelf.by_topic):
                for state in list(shelf.by_topic.get(topic, ())):
                    if policy.is_erased(topic, state.delivery.message.stamp):
                        shelf.remove(state)
                        state.delivery.message = Publish("")  # An open exchange may still refer to it.
                yield

    def _expire_later(self, shelf: SessionLastStates, clock: Clock) -> None:
        """A turn after the connection's end, when the expiry of its DISCONNECT is in force."""
        shelf.timer = clock.call_later(shelf.session.expiry, lambda: self._end(shelf, clock))

    def _end(self, shelf: SessionLastStates, clock: Clock) -> None:
        if shelf.timer:
            shelf.timer.cancel()
        del self._offline[shelf.session.client_id]
        self._discard(shelf, clock)

    def _discard(self, shelf: SessionLastStates, clock: Clock) -> None:
        self._online.pop(shelf, None)
        _in_turns(_emptying(shelf), clock)


def _emptying(shelf: SessionLastStates) -> Iterator[None]:
    for states in list(shelf.by_topic.values()):
        for state in list(states):
            shelf.remove(state)
            yield


def _in_turns(steps: Iterator[None], clock: Clock) -> None:
    if len(list(islice(steps, PER_TURN))) == PER_TURN:
        clock.call_later(0, lambda: _in_turns(steps, clock))
