"""`SubscribeCheck` finds a part of a filter that is refused to a purpose, for the `subscribe` mode."""

from collections import deque
from dataclasses import dataclass, field
from itertools import islice

from veilmq.mqtt.topics import intersection
from veilmq.mqtt.tree import FilterTree
from veilmq.policy.purposes.reservations import Reservations

MAX_WATCHES = 200_000
MAX_UNSEEN_CHANGES = 256
MAX_TOLD_AT_ONCE = 1000
"""A change that overlaps more filters is logged, and each watch reads the log when it is next asked."""


@dataclass(slots=True)
class _Watch:
    wide_changes: int
    """The number of logged wide changes that this watch has read."""
    refused: dict[str, str] = field(default_factory=dict)
    """The refused parts of the filter, by the reservation whose overlap each is."""
    unseen: set[str] = field(default_factory=set)
    """The filters whose reservations changed since the last look."""


class SubscribeCheck:
    """It caches each answer, and after a change rechecks only the filters that the change overlaps."""

    def __init__(self, reservations: Reservations) -> None:
        self._reservations = reservations
        self._watches: FilterTree[dict[str | None, _Watch]] = FilterTree()
        self._count = self._wide_changes = 0
        self._latest_wide: deque[str] = deque(maxlen=MAX_UNSEEN_CHANGES)

    def first(self, topic_filter: str, purpose: str | None) -> str | None:
        """A part of the filter, or the whole of it, that the purpose is refused."""
        watches = self._watches.get(topic_filter)
        watch = watches.get(purpose) if watches else None
        if watch is None or self._wide_changes - watch.wide_changes > MAX_UNSEEN_CHANGES:
            watch = self._start_watching(topic_filter, purpose)
        if watch.wide_changes < self._wide_changes:
            watch.unseen.update(islice(reversed(self._latest_wide), self._wide_changes - watch.wide_changes))
            watch.wide_changes = self._wide_changes
        while watch.unseen:
            self._look_again(watch, topic_filter, purpose, watch.unseen.pop())
        return next(iter(watch.refused.values())) if watch.refused else None

    def changed(self, reserved_filter: str) -> None:
        touched = list(islice(self._watches.overlapping(reserved_filter), MAX_TOLD_AT_ONCE + 1))
        if len(touched) > MAX_TOLD_AT_ONCE:
            self._wide_changes += 1
            self._latest_wide.append(reserved_filter)
            return
        for watches in touched:
            for purpose, watch in list(watches.items()):
                watch.unseen.add(reserved_filter)
                if len(watch.unseen) > MAX_UNSEEN_CHANGES:
                    del watches[purpose]

    def _start_watching(self, topic_filter: str, purpose: str | None) -> _Watch:
        self._count += 1
        if self._count > MAX_WATCHES:
            self._watches, self._count = FilterTree(), 1
        watches = self._watches.get(topic_filter) or {}
        watches[purpose] = watch = _Watch(self._wide_changes, unseen={topic_filter})
        self._watches.put(topic_filter, watches)
        return watch

    def _look_again(self, watch: _Watch, topic_filter: str, purpose: str | None, changed: str) -> None:
        watch.refused.pop(changed, None)
        region = intersection(topic_filter, changed)
        nearby = [found.filter for found in self._reservations.overlapping(region)] if region else []
        for reserved in (topic_filter, *nearby):
            part = intersection(topic_filter, reserved)
            if part and not self._reservations.terms(part).judge(purpose).allowed:
                watch.refused[reserved] = part
            else:
                watch.refused.pop(reserved, None)
