"""These checks refuse a misspelt purpose in a rule, since such a rule would protect nothing.

These checks are for new input. What is stored is loaded as it is.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import Any

from veilmq.errors import quoted, refused
from veilmq.policy.access.rights import FILTER_LISTS, Restriction, Rights
from veilmq.policy.consent.subject_table import folded
from veilmq.policy.engine import Policy
from veilmq.policy.filters import read_filter
from veilmq.policy.purposes.paths import check_purpose, lineage
from veilmq.policy.purposes.reservations import Purposes, Reservation

MIN_TYPO_LENGTH = 5
"""Shorter words, such as `ads` and `aids`, differ by one letter without being typos."""

_BETWEEN_PURPOSES = re.compile(r"[ ;]+")
_WORD = re.compile(r"[^\W\d_]+|\d+")

Spellings = Mapping[str, Collection[str]]
"""Purposes and their ancestors, by their folded form."""


def spellings_of(purposes: Iterable[str]) -> Spellings:
    found: dict[str, set[str]] = {}
    for step in {step for purpose in set(purposes) for step in lineage(purpose)}:
        found.setdefault(folded(step), set()).add(step)
    return found


_spellings_of_catalog = lru_cache(2)(spellings_of)


class Vocabulary:
    """The known purposes. The first source that has a purpose in any letter case decides its spelling."""

    def __init__(self, *sources: Spellings) -> None:
        self.sources = sources
        self._typos: dict[str, str | None] = {}

    @classmethod
    def of(cls, catalog: Iterable[str], in_use: Iterable[str] = ()) -> "Vocabulary":
        return cls(_spellings_of_catalog(frozenset(catalog)), spellings_of(in_use))

    def __iter__(self) -> Iterator[str]:
        return (one for source in self.sources for alike in source.values() for one in alike)

    def spellings(self, purpose: str) -> Collection[str]:
        key = folded(purpose)
        return next((source[key] for source in self.sources if key in source), ())

    def meant_by(self, purpose: str) -> list[str]:
        """The purpose as it is known, if it or an ancestor is known only in another letter case."""
        for step in lineage(purpose):
            if (known := self.spellings(step)) and step not in known:
                return [one + purpose.removeprefix(step) for one in sorted(known)]
        return []

    def parts_of(self, purpose: str) -> list[str]:
        """The purposes that it seems to list, if a level that is not known has a space or a semicolon."""
        known = next((step for step in lineage(purpose) if self.spellings(step)), "")
        if not _BETWEEN_PURPOSES.search(purpose, len(known)):
            return []
        return list(filter(None, _BETWEEN_PURPOSES.split(purpose)))

    def check(self, purposes: Iterable[str], earlier: Collection[str] = ()) -> None:
        """Checks the purposes of a rule, except those that the rule had before."""
        for purpose in purposes:
            if check_purpose(purpose) in earlier:
                continue
            if meant := self.meant_by(purpose):
                raise refused(
                    f"{purpose!r} differs from the purpose {meant[0]!r} only in letter case: write that, "
                    "or add it to the catalog if it is another purpose"
                )
            if self.parts_of(purpose):
                raise refused(
                    f"{quoted(purpose)} looks like several purposes: name each by itself, "
                    "or add it to the catalog if it is one"
                )

    def check_restricted(self, purposes: Collection[str], earlier: Collection[str] = ()) -> None:
        """Also refuses typos. In a prohibition or a view, one would leave the intended purpose open."""
        self.check(purposes, earlier)
        for purpose in purposes:
            if purpose in earlier or self.spellings(purpose):
                continue
            if purpose not in self._typos:
                self._typos[purpose] = min((one for one in self if is_typo_of(purpose, one)), default=None)
            if meant := self._typos[purpose]:
                raise refused(
                    f"there is no purpose {purpose!r}: did you mean {meant!r}? "
                    "If it is a purpose of its own, add it to the catalog first"
                )


def is_typo_of(typed: str, known: str) -> bool:
    """Whether it lacks the ancestors, has other punctuation, or is one keystroke off in one long word."""
    typed, known = folded(typed), folded(known)
    if known.endswith(f"/{typed}"):
        return True
    if abs(len(typed) - len(known)) > 1:
        return False
    ours, theirs = _WORD.findall(typed), _WORD.findall(known)
    if "".join(ours) == "".join(theirs):
        return bool(ours) and list(filter(str.isdigit, ours)) == list(filter(str.isdigit, theirs))
    if len(ours) != len(theirs):
        return False
    (word, right), *others = [(one, other) for one, other in zip(ours, theirs, strict=True) if one != other]
    return not others and right.isalpha() and len(right) >= MIN_TYPO_LENGTH and _is_one_edit(word, right)


def _is_one_edit(first: str, second: str) -> bool:
    while first and second and first[0] == second[0]:
        first, second = first[1:], second[1:]
    swapped = first[:2] == second[:2][::-1] and first[2:] == second[2:]
    return swapped or first[1:] in (second, second[1:]) or first == second[1:]


def readable_purposes(policy: Policy) -> Iterator[str]:
    """The purposes that the catalog, a user's rights or a reservation offers to readers."""
    yield from policy.subjects.catalog.listings
    yield from list(policy.directory.purposes)
    for reservation in policy.reservations.values():
        yield from reservation.purposes.allowed


def check_reservation(policy: Policy, reservation: Reservation) -> None:
    earlier = policy.reservations.get(reservation.filter)
    before = earlier.purposes if earlier else Purposes()
    allowed, prohibited = reservation.purposes
    Vocabulary.of(policy.subjects.catalog.listings).check(allowed, before.allowed)
    if prohibited:
        known = _readable_on(policy, reservation.filter, [*allowed, *before.prohibited])
        known.check_restricted(prohibited, before.prohibited)


def check_view_purpose(policy: Policy, topic_filter: str, purpose: str) -> None:
    if (topic_filter, purpose) not in policy.views:
        _readable_on(policy, topic_filter).check_restricted([purpose])


def read_rights(policy: Policy, stated: Mapping[str, Any], earlier: Rights) -> dict[str, Any]:
    """Checks fields of `Rights` as a person typed them, and returns them as they are stored."""
    purposes = [*stated.get("purposes", ()), *filter(None, [stated.get("default_purpose")])]
    Vocabulary.of(policy.subjects.catalog.listings).check(purposes, earlier.named_purposes)
    filters = {name: tuple(map(read_filter, stated[name])) for name in FILTER_LISTS if name in stated}
    read = {**stated, **filters}
    if "restrictions" in stated:
        read["restrictions"] = tuple(
            Restriction(**one).respelt(read_filter) for one in stated["restrictions"]
        )
    return read


def _readable_on(policy: Policy, topic_filter: str, allowed: Iterable[str] = ()) -> Vocabulary:
    near = {one.purposes.allowed for one in policy.reservations.overlapping(topic_filter)}
    in_use = [*allowed, *policy.directory.purposes, *(purpose for some in near for purpose in some)]
    return Vocabulary.of(policy.subjects.catalog.listings, in_use)
