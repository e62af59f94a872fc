"""The outcome of the decision on one copy of a message, and the tally of outcomes for the audit."""

from collections import Counter
from collections.abc import Mapping
from typing import Final

from veilmq.policy.verdicts import Verdict

Others = tuple[tuple[str, int], ...]
Outcome = tuple[Verdict, str, str | None, str | None, int, str | None, Others]
"""The verdict, the reader, the purpose, the subject, the revision of the subject's last consent event,
the reservation, and any further subjects, each with such a revision.

A plain tuple, since one is made and counted for every delivery.
"""

UNNAMED: Final = "+\t"
"""Replaces an erased subject in an outcome. It can be neither a topic level nor a subject's id."""


def verdict_of(outcome: Outcome) -> Verdict:
    return outcome[0]


def reader_of(outcome: Outcome) -> str:
    return outcome[1]


def purpose_of(outcome: Outcome) -> str | None:
    return outcome[2]


def subjects_of(outcome: Outcome) -> list[str]:
    _, _, _, name, _, _, others = outcome
    return [] if name is None else [name, *(other for other, _ in others)]


def bare(verdict: Verdict, reader: str, purpose: str | None = None) -> Outcome:
    """An outcome with no subject and no reservation."""
    return verdict, reader, purpose, None, 0, None, ()


def for_each_subject(counts: Mapping[Outcome, int]) -> dict[Outcome, int]:
    """Splits the counts, so that a copy about several subjects is counted once for each."""
    apart: Counter[Outcome] = Counter()
    for (verdict, reader, purpose, name, revision, reservation, others), count in counts.items():
        apart[verdict, reader, purpose, name, revision, reservation, ()] += count
        for other, its_revision in others:
            apart[verdict, reader, purpose, other, its_revision, reservation, ()] += count
    return dict(apart)


def overruled(outcome: Outcome, verdict: Verdict) -> Outcome:
    """Returns the outcome with another verdict."""
    return verdict, *outcome[1:]


def about_subjects(outcome: Outcome, verdict: Verdict, subjects: Others) -> Outcome:
    """Returns the outcome with another verdict and other subjects."""
    _, reader, purpose, _, _, reservation, _ = outcome
    if not subjects:
        return verdict, reader, purpose, None, 0, reservation, ()
    name, revision = subjects[0]
    return verdict, reader, purpose, name, revision, reservation, subjects[1:]


class Count:
    def __init__(self, outcome: Outcome) -> None:
        self.outcome = outcome
        self.total = 0
        """0 once it has left the tally."""


class Tally:
    def __init__(self) -> None:
        self._counts: dict[Outcome, Count] = {}

    def add(self, outcome: Outcome, last: Count | None) -> Count:
        """Counts an outcome. Pass the count from the last call as `last`, to skip hashing on a repeat."""
        count = last if last is not None and last.total and last.outcome == outcome else self._find(outcome)
        count.total += 1
        return count

    def take(self) -> dict[Outcome, int]:
        counts, self._counts = self._counts, {}
        totals = {outcome: count.total for outcome, count in counts.items()}
        for count in counts.values():
            count.total = 0
        return totals

    def put_back(self, totals: dict[Outcome, int]) -> None:
        for outcome, total in totals.items():
            self._find(outcome).total += total

    def remove_subject(self, subject: str, *, before: int) -> None:
        """Replaces the subject with `UNNAMED` in what was counted before this revision."""
        for outcome, total in for_each_subject(self.take()).items():
            verdict, reader, purpose, name, revision, reservation, _ = outcome
            if name == subject and revision < before:
                self._find((verdict, reader, purpose, UNNAMED, 0, reservation, ())).total += total
            else:
                self._find(outcome).total += total

    def _find(self, outcome: Outcome) -> Count:
        count = self._counts.get(outcome)
        if count is None:
            count = self._counts[outcome] = Count(outcome)
        return count
