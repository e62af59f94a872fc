"""A binding attributes the topics of a filter to one subject for a period. This module indexes them."""

from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterable, Iterator
from math import inf
from typing import Self

from msgspec.structs import replace

from veilmq.mqtt.topics import contains, intersection
from veilmq.policy.consent.devices import DEVICES
from veilmq.policy.history import Binding, LevelDigests, RuleIndex
from veilmq.policy.revisions import NEVER


def after_erasure(binding: Binding, digests: LevelDigests, revision: int, *, keep_closed: bool) -> Binding:
    """Returns the binding without its subject's id. It still marks the messages that were theirs."""
    return replace(
        binding,
        subject=None,
        filter=digests.of(binding.filter),
        ended=min(binding.ended, revision),
        kept_closed=keep_closed and binding.ended == NEVER,
    )


class Bindings(RuleIndex[Binding]):
    def __init__(self, digests: LevelDigests, bindings: Iterable[Binding] = ()) -> None:
        super().__init__(digests)
        self._by_subject: dict[str, dict[int, Binding]] = {}
        self._unended = 0
        self._ends: list[float] = []
        """The dates at which the unended bindings lapse, in order."""
        self._of_devices = digests.of(DEVICES) + "/"
        self.device_revisions: set[int] = set()
        """Every revision that has added or ended a device's binding."""
        self.devices_changed = 0
        """The latest of those."""
        for binding in bindings:
            self.put(binding)

    def borrow(self, other: Self) -> None:
        super().borrow(other)
        self._by_subject, self._ends = other._by_subject.copy(), other._ends.copy()
        self._unended = other._unended
        self.device_revisions, self.devices_changed = other.device_revisions.copy(), other.devices_changed

    def of(self, subject: str) -> list[Binding]:
        """Returns all the subject's bindings, including those that have ended."""
        return list(self._by_subject.get(subject, {}).values())

    def has(self, subject: str) -> bool:
        return subject in self._by_subject

    def is_of_device(self, binding: Binding) -> bool:
        return binding.filter.startswith(self._of_devices if binding.digested else DEVICES)

    def count_open(self, now: float) -> int:
        return self._unended - bisect_right(self._ends, now)

    def overlapping(self, topic_filter: str) -> Iterator[Binding]:
        """Yields the bindings that overlap the filter, except void ones."""
        key = self._digests.of(topic_filter)
        for other in self.keys_near(key):
            if intersection(key, other):
                yield from (one for one in self.under(other) if not one.is_void)

    def clashing(self, binding: Binding, now: float) -> Iterator[Binding]:
        """Yields other subjects' bindings that would hold at the same time, now or later."""
        for other in self.overlapping(binding.filter):
            if other.subject != binding.subject and other.is_open(now):
                start = max(now, binding.starts or now, other.starts or now)
                if start < min(binding.ends or inf, other.ends or inf):
                    yield other

    def displaced_by(self, binding: Binding, certain_time: float) -> list[Binding]:
        """Returns the bindings within this one's filter that only an unconfirmed clock jump has ended."""
        start = max(certain_time, binding.starts or certain_time)
        return [
            one
            for one in self.overlapping(binding.filter)
            if one.is_open(start)
            and (one.starts or start) < (binding.ends or inf)
            and contains(self.key_of(binding), self.key_of(one))
        ]

    def put(self, rule: Binding) -> None:
        if (earlier := self.get(rule.id)) and earlier.subject is not None:
            own = self._to_change(earlier.subject)
            del own[rule.id]
            if not own:
                del self._by_subject[earlier.subject]
        super().put(rule)
        if self.is_of_device(rule):
            self.device_revisions.update(rule.revisions)
            self.devices_changed = max([self.devices_changed, *rule.revisions])
        if rule.subject is not None:
            self._to_change(rule.subject)[rule.id] = rule
        if earlier and earlier.ended == NEVER:
            self._unended -= 1
            if earlier.ends is not None:
                del self._ends[bisect_left(self._ends, earlier.ends)]
        if rule.ended == NEVER:
            self._unended += 1
            if rule.ends is not None:
                insort(self._ends, rule.ends)

    def _to_change(self, subject: str) -> dict[int, Binding]:
        own = self._by_subject.setdefault(subject, {})
        if self._lender is not None and own is self._lender._by_subject.get(subject):
            own = self._by_subject[subject] = own.copy()
        return own
