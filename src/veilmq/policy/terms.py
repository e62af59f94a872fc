"""The terms on which a topic may be read, and the stamp that remembers them for a message."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Final

from veilmq.policy import verdicts
from veilmq.policy.purposes import covers, descendants
from veilmq.policy.verdicts import Verdict

MAX_REMEMBERED_PURPOSES = 64
MAX_SHARED_VALUES = 4096
PURPOSE_OVERHEAD = 80
"""About what a purpose in a set costs in bytes of memory, apart from its text."""


@dataclass(frozen=True, slots=True, eq=False)
class Terms:
    """The union of a topic's reservations. Terms never change, so their verdicts never go stale."""

    allowed: frozenset[str] = frozenset()
    prohibited: frozenset[str] = frozenset()
    prohibit_ancestors: bool = False
    unreserved: Verdict | None = None
    """With no reservation, every purpose gets this."""
    known: dict[str | None, Verdict] = field(default_factory=dict, repr=False)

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
        if self.prohibit_ancestors and descendants(self.prohibited, purpose):
            return verdicts.PART_PROHIBITED
        return verdicts.ALLOWED


OPEN_TERMS = Terms(unreserved=verdicts.OPEN)
CLOSED_TERMS = Terms(unreserved=verdicts.UNRESERVED)


class Stamp:
    """What was in force when a message was published. It keeps permission from being retroactive."""

    # Not a dataclass, which the journal's encoder would take apart where it should call `write_stamp`.
    __slots__ = ("instant", "narrowing", "publisher", "revision", "size", "subject", "terms")

    def __init__(
        self,
        publisher: str,
        terms: Terms,
        narrowing: frozenset[str] | None,
        revision: int,
        subject: str | None = None,
        instant: int = 0,
    ) -> None:
        self.publisher: Final = publisher
        self.terms: Final = terms
        self.narrowing: Final = narrowing
        self.revision: Final = revision
        self.subject: Final = subject
        self.instant: Final = instant
        """Of publication, in microseconds. Only a topic that a view thins needs it."""
        # Terms are shared in memory, but the journal spells them out for each message.
        text = "".join([*terms.allowed, *terms.prohibited, *(narrowing or ()), subject or ""])
        self.size: Final = len(text.encode()) + PURPOSE_OVERHEAD * len(narrowing or ())
        """About how many bytes it adds to a message that the broker holds."""


# Equal values are made once, so that many topics and messages share one object and its verdicts.
shared_terms = lru_cache(MAX_SHARED_VALUES)(Terms)
shared_stamp = lru_cache(MAX_SHARED_VALUES)(Stamp)
