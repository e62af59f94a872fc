"""The terms on which a topic may be read."""

from dataclasses import dataclass, field
from functools import lru_cache

from veilmq.policy import verdicts
from veilmq.policy.purposes.paths import covers, lineage
from veilmq.policy.verdicts import Verdict

MAX_REMEMBERED_PURPOSES = 64
MAX_SHARED_VALUES = 4096


@dataclass(frozen=True, slots=True, eq=False)
class Terms:
    """The union of a topic's reservations. Terms never change, so their verdicts never go stale."""

    allowed: frozenset[str] = frozenset()
    prohibited: frozenset[str] = frozenset()
    prohibit_ancestors: bool = False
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
