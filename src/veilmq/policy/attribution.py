"""Whom a topic is about: by a template, or by a binding, which wins."""

from collections.abc import Iterable, Iterator
from math import inf

from msgspec import Struct

from veilmq.mqtt.codes import quoted, refused
from veilmq.mqtt.limits import Limits
from veilmq.mqtt.topics import has_wildcard, intersection
from veilmq.mqtt.tree import FilterTree
from veilmq.policy.filters import check_reservable

SUBJECT = "{subject}"


def template_filter(template: str, subject: str = "+") -> str:
    return template.replace(SUBJECT, subject)


def check_template(template: str, limits: Limits) -> str:
    if template.split("/").count(SUBJECT) != 1 or template.count("{") != 1:
        raise refused(f"{quoted(template)} needs exactly one whole level {SUBJECT}, as in fleet/{SUBJECT}/#")
    check_reservable(template_filter(template), limits)
    return template


class Templates:
    """It never changes, so other threads may read it."""

    def __init__(self, templates: Iterable[str] = ()) -> None:
        """Raises `Refusal` if two of them could give one topic two subjects."""
        self.texts = tuple(sorted(set(templates)))
        self._tree: FilterTree[tuple[int, str]] = FilterTree()
        for template in self.texts:
            level, topic_filter = template.split("/").index(SUBJECT), template_filter(template)
            for other_level, other in self._tree.overlapping(topic_filter):
                if other_level != level and (both := intersection(topic_filter, template_filter(other))):
                    raise refused(
                        f"{quoted(template)} and {quoted(other)} would give {quoted(both)} two subjects"
                    )
            self._tree.put(topic_filter, (level, template))

    def subject_of(self, topic: str) -> str | None:
        found = self._tree.containing(topic) if self.texts else None
        return topic.split("/")[found[0][0]] if found else None

    def named_in(self, topic_filter: str) -> str | None:
        """The subject whose id stands in the filter, at a place where a template reads one."""
        levels = topic_filter.split("/")
        for level, template in self._tree.overlapping(topic_filter) if self.texts else ():
            is_literal = level < len(levels) and not has_wildcard(levels[level])
            if is_literal and intersection(topic_filter, template_filter(template)):
                return levels[level]
        return None

    def filters_of(self, subject: str) -> list[str]:
        fits_a_level = "/" not in subject and not has_wildcard(subject)
        return [template_filter(template, subject) for template in self.texts if fits_a_level]


class Binding(Struct, frozen=True, gc=False):
    subject: str
    filter: str
    starts: float
    ends: float | None = None

    def holds(self, now: float) -> bool:
        return self.starts <= now and (self.ends is None or now < self.ends)

    def clashes_with(self, other: "Binding") -> bool:
        at_once = max(self.starts, other.starts) < min(self.ends or inf, other.ends or inf)
        return at_once and self.subject != other.subject and bool(intersection(self.filter, other.filter))


class Bindings:
    """Those that have ended stay, since an erasure has to find their topics."""

    def __init__(self, bindings: Iterable[Binding] = ()) -> None:
        self._by_filter: FilterTree[list[Binding]] = FilterTree()
        self._by_subject: dict[str, dict[tuple[str, float], Binding]] = {}
        self.count = 0
        for binding in bindings:
            self.put(binding)

    def __iter__(self) -> Iterator[Binding]:
        return (binding for own in self._by_subject.values() for binding in own.values())

    def of(self, subject: str) -> list[Binding]:
        return list(self._by_subject.get(subject, {}).values())

    def on(self, topic: str, now: float) -> tuple[Binding, ...]:
        """Those that hold now, or will."""
        found = self._by_filter.containing(topic) if self.count else ()
        return tuple(one for several in found for one in several if one.ends is None or now < one.ends)

    def clashing(self, binding: Binding) -> Binding | None:
        near = (one for several in self._by_filter.overlapping(binding.filter) for one in several)
        return next(filter(binding.clashes_with, near), None)

    def put(self, binding: Binding) -> None:
        own, key = self._by_subject.setdefault(binding.subject, {}), (binding.filter, binding.starts)
        others = [one for one in self._by_filter.get(binding.filter) or () if one is not own.get(key)]
        self.count += key not in own
        own[key] = binding
        self._by_filter.put(binding.filter, [*others, binding])

    def forget(self, subject: str) -> None:
        for binding in self._by_subject.pop(subject, {}).values():
            self.count -= 1
            if others := [one for one in self._by_filter.get(binding.filter) or () if one is not binding]:
                self._by_filter.put(binding.filter, others)
            else:
                self._by_filter.remove(binding.filter)
