"""A reservation allows and prohibits purposes on a filter. A topic's reservations add up to its terms."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from typing import NamedTuple

from veilmq.limits import Limits
from veilmq.mqtt.topics import contains
from veilmq.mqtt.tree import FilterTree
from veilmq.policy.filters import check_reservable
from veilmq.policy.purposes.paths import check_purposes, common
from veilmq.policy.purposes.terms import CLOSED_TERMS, MAX_SHARED_VALUES, OPEN_TERMS, Terms, shared_terms


class Purposes(NamedTuple):
    allowed: tuple[str, ...] = ()
    prohibited: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Reservation:
    filter: str
    purposes: Purposes
    made: int = field(default=0, compare=False)
    """The revision that first reserved the filter. Changing its purposes does not change this."""

    @classmethod
    def checked(
        cls, topic_filter: str, allowed: Collection[str], prohibited: Collection[str], limits: Limits
    ) -> "Reservation":
        check_reservable(topic_filter, limits)
        if len(allowed) + len(prohibited) > limits.purposes_per_command:
            raise limits.exceeded("purposes_per_command")
        return cls(topic_filter, Purposes(check_purposes(allowed), check_purposes(prohibited)))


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
            return _terms(tuple([reservation.purposes for reservation in found]), self.prohibit_ancestors)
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
def _terms(parts: tuple[Purposes, ...], prohibit_ancestors: bool) -> Terms:
    allowed, prohibited = _union(parts)
    return shared_terms(frozenset(allowed), frozenset(prohibited), prohibit_ancestors)
