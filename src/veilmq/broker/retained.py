"""The last retained message of each topic."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from math import inf
from typing import Final

from veilmq.broker.budget import TimeSlicer
from veilmq.broker.messages import QueuedCopy, StoredMessage
from veilmq.limits import MIB, Limits
from veilmq.mqtt.tree import FilterTree

PURGE_INTERVAL = 10
PURGED_AT_ONCE: Final = 1000
REPLAY_STEPS: Final = 200
"""How many levels and topics a replay visits at a time."""


@dataclass(slots=True)
class _Unsettled:
    latest: StoredMessage
    on_disk: StoredMessage | None


class Retained:
    """A new message is visible at once, so no subscriber misses it. A failed commit rolls it back."""

    def __init__(self, limits: Limits, slicer: TimeSlicer) -> None:
        self._limits = limits
        self._slicer = slicer
        self._stored: FilterTree[StoredMessage] = FilterTree()
        self._unsettled: dict[str, _Unsettled] = {}
        self._purged_at = 0.0
        self._earliest_expiry = inf
        """Before this time, no retained message has expired."""
        self.bytes = 0
        self.expired = 0
        """How many have been dropped for their expiry, which the journal gets no record of."""

    def check_room(self, stored: StoredMessage, now: float) -> None:
        purge_is_due = now > self._earliest_expiry and now >= self._purged_at + PURGE_INTERVAL
        if purge_is_due and self._limit_reached(stored):
            self._purged_at, self._earliest_expiry = now, inf
            stored_messages = self._stored.values()
            stored_messages.reverse()  # The oldest are the likeliest to make room at once.
            self._purge(stored_messages, now)
        if limit := self._limit_reached(stored):
            raise self._limits.exceeded(limit)

    def keep(self, stored: StoredMessage) -> None:
        topic = stored.message.topic
        if stored.blocked is not None:
            earlier = self._unsettled.setdefault(topic, _Unsettled(stored, self._stored.get(topic)))
            earlier.latest = stored
        elif unsettled := self._unsettled.get(topic):
            unsettled.on_disk = stored
        self._put(topic, stored)

    def settle(self, stored: StoredMessage) -> None:
        topic = stored.message.topic
        unsettled = self._unsettled[topic]
        if not stored.void and not (unsettled.on_disk and unsettled.on_disk.number > stored.number):
            unsettled.on_disk = stored
        if unsettled.latest is stored:
            del self._unsettled[topic]
            if stored.void:
                self._put(topic, unsettled.on_disk)

    def get(self, topic: str, now: float) -> StoredMessage | None:
        stored = self._stored.get(topic)
        return stored if stored and self._is_alive(stored, now) else None

    def walk(self, topic_filter: str, now: Callable[[], float]) -> Iterator[StoredMessage | None]:
        """The matching messages as they are at each step, with None for a step that finds nothing."""
        for stored in self._stored.walk(topic_filter):
            yield stored if stored and self._is_alive(stored, now()) else None

    def may_match(self, topic_filter: str) -> bool:
        steps = list(islice(self._stored.walk(topic_filter), REPLAY_STEPS))
        return any(steps) or len(steps) == REPLAY_STEPS

    def stored_messages(self) -> list[StoredMessage]:
        return self._stored.values()

    def replace(self, stored: StoredMessage, new: StoredMessage | None) -> bool:
        """Replaces or removes a message. Returns False if a later one has taken its place."""
        topic = stored.message.topic
        if (unsettled := self._unsettled.get(topic)) and unsettled.on_disk is stored:
            unsettled.on_disk = new
        if is_current := self._stored.get(topic) is stored:
            self._put(topic, new)
        return is_current

    def _purge(self, stored_messages: list[StoredMessage], now: float) -> None:
        for _ in range(min(len(stored_messages), PURGED_AT_ONCE)):
            stored = stored_messages.pop()
            if stored.expires_at is not None and self._is_alive(stored, now):
                self._earliest_expiry = min(self._earliest_expiry, stored.expires_at)
        if stored_messages:
            self._slicer.defer(lambda: self._purge(stored_messages, now))

    def _put(self, topic: str, stored: StoredMessage | None) -> None:
        if earlier := self._stored.get(topic):
            self.bytes -= earlier.size
        if stored and stored.message.payload:
            self._stored.put(topic, stored)
            self.bytes += stored.size
            if stored.expires_at is not None and stored.expires_at < self._earliest_expiry:
                self._earliest_expiry = stored.expires_at
        else:
            self._stored.remove(topic)

    def _limit_reached(self, stored: StoredMessage) -> str | None:
        if not stored.message.payload:
            return None
        earlier = self._stored.get(stored.message.topic)
        if not earlier and len(self._stored) >= self._limits.retained_messages:
            return "retained_messages"
        growth = stored.size - (earlier.size if earlier else 0)
        return "retained_bytes" if growth > 0 and self.bytes + growth > self._limits.retained_bytes else None

    def _is_alive(self, stored: StoredMessage, now: float) -> bool:
        if is_dead := stored.is_dead(now):
            self.expired += self.replace(stored, None)
        return not is_dead


class Replay:
    """Iterates over the retained messages that a new subscription has yet to get. It stores none."""

    def __init__(
        self, steps: Iterator[StoredMessage | None], qos: int, identifiers: tuple[int, ...], number: int
    ) -> None:
        self._qos = qos
        self.number = number
        self.reader_has_left = False
        """Whether the reader was offline meanwhile, and so missed later QoS 0 messages as live ones."""
        self.is_over = False
        self._steps = steps
        self._identifiers = identifiers

    def next_copies(self) -> list[QueuedCopy]:
        copies: list[QueuedCopy] = []
        size = 0
        for step, stored in enumerate(self._steps, 1):
            qos = min(stored.message.qos, self._qos) if stored else 0
            if stored and (stored.number <= self.number or (self.reader_has_left and not qos)):
                copies.append(QueuedCopy(stored, qos, True, self._identifiers, replayed=True))
                size += stored.size
            if step == REPLAY_STEPS or size > MIB:
                return copies
        self.is_over = True
        return copies
