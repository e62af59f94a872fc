"""A reservation allows and prohibits purposes on a filter. A topic's reservations add up to its terms."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from typing import NamedTuple

from veilmq.limits import Limits
from veilmq.mqtt.topics import contains
from veilmq.mqtt.tree import FilterTree
from veilmq.policy import verdicts
from veilmq.policy.filters import check_reservable
from veilmq.policy.purposes.paths import check_purposes, common, covers, lineage
from veilmq.policy.verdicts import Verdict

MAX_REMEMBERED_PURPOSES = 64
MAX_SHARED_VALUES = 4096


@dataclass(frozen=True, slots=True, eq=False)
class Terms:
    """The union of a topic's reservations. Terms never change, so their verdicts never go stale."""

    allowed: frozenset[str] = frozenset()
    prohibited: frozenset[str] = frozenset()
    prohibit_ancestors: bool = False
    max_age: int = 0
    """The seconds for which a message may be kept, or 0 if there is no limit."""
    unreserved: Verdict | None = None
    """The verdict for every purpose, if the topic has no reservation."""
    known: dict[str | None, Verdict] = field(default_factory=dict, repr=False)
    partly_prohibited: set[str] = field(default_factory=set, repr=False)
    """The purposes above a prohibited one."""

    def __post_init__(self) -> None:
        for purpose in self.prohibited:
            self.partly_prohibited.update(lineage(purpose.rpartition("/")[0]))

    def judge(self, purpose: str | None) -> Verdict:
        verdict = self.known.get(purpose)
        if verdict is None:
            if len(self.known) >= MAX_REMEMBERED_PURPOSES:
                self.known.clear()
            verdict = self.known[purpose] = self.unreserved or self._weigh(purpose)
        return verdict

    def _weigh(self, purpose: str | None) -> Verdict:
        if purpose is None:
            return verdicts.NO_PURPOSE
        if covers(self.prohibited, purpose):
            return verdicts.PROHIBITED
        if not covers(self.allowed, purpose):
            return verdicts.NOT_ALLOWED
        if self.prohibit_ancestors and purpose in self.partly_prohibited:
            return verdicts.PART_PROHIBITED
        return verdicts.ALLOWED


OPEN_TERMS = Terms(unreserved=verdicts.OPEN)
CLOSED_TERMS = Terms(unreserved=verdicts.UNRESERVED)


# Equal values are made once, so that many topics and messages share one object and its verdicts.
shared_terms = lru_cache(MAX_SHARED_VALUES)(Terms)


class Purposes(NamedTuple):
    allowed: tuple[str, ...] = ()
    prohibited: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Reservation:
    filter: str
    purposes: Purposes
    made: int = field(default=0, compare=False)
    """The revision that first reserved the filter. Changing its purposes does not change this."""
    max_age: int = 0

    @classmethod
    def checked(
        cls,
        topic_filter: str,
        allowed: Collection[str],
        prohibited: Collection[str],
        limits: Limits,
        max_age: int = 0,
    ) -> "Reservation":
        check_reservable(topic_filter, limits)
        if len(allowed) + len(prohibited) > limits.purposes_per_command:
            raise limits.exceeded("purposes_per_command")
        return cls(topic_filter, Purposes(check_purposes(allowed), check_purposes(prohibited)), 0, max_age)


class Reservations(FilterTree[Reservation]):
    def __init__(
        self,
        reservations: Iterable[Reservation],
        *,
        allow_without_reservation: bool,
        prohibit_ancestors: bool,
    ) -> None:
        super().__init__()
        self.allow_without_reservation = allow_without_reservation
        self.prohibit_ancestors = prohibit_ancestors
        for reservation in reservations:
            self.put(reservation.filter, reservation)

    def terms(self, topic_filter: str) -> Terms:
        """The terms set by the reservations that contain the whole of a topic or filter."""
        return self.terms_of(self.containing(topic_filter))

    def terms_of(self, found: Sequence[Reservation]) -> Terms:
        if found:
            max_age = min([one.max_age for one in found if one.max_age], default=0)
            return _terms(tuple([one.purposes for one in found]), self.prohibit_ancestors, max_age)
        return OPEN_TERMS if self.allow_without_reservation else CLOSED_TERMS

    def combined(self, topic_filter: str) -> Purposes | None:
        found = [reservation.purposes for reservation in self.containing(topic_filter)]
        return _union(found) if found else None

    def affected(self, topic_filter: str) -> Purposes | None:
        """What every reservation strictly inside the filter allows, and what any of them prohibits."""
        inside = [
            reservation.purposes
            for reservation in self.overlapping(topic_filter)
            if contains(topic_filter, reservation.filter) and not contains(reservation.filter, topic_filter)
        ]
        if not inside:
            return None
        allowed = reduce(common, dict.fromkeys(purposes.allowed for purposes in inside))
        return Purposes(allowed, _union(inside).prohibited)


def _union(parts: Sequence[Purposes]) -> Purposes:
    return Purposes(
        tuple(dict.fromkeys(purpose for part in parts for purpose in part.allowed)),
        tuple(dict.fromkeys(purpose for part in parts for purpose in part.prohibited)),
    )


@lru_cache(MAX_SHARED_VALUES)
def _terms(parts: tuple[Purposes, ...], prohibit_ancestors: bool, max_age: int) -> Terms:
    allowed, prohibited = _union(parts)
    return shared_terms(frozenset(allowed), frozenset(prohibited), prohibit_ancestors, max_age)
