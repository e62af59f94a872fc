"""`Meter` keeps the last minute's delivery rates in memory, for the console and the metrics."""

from collections import Counter, deque
from collections.abc import Mapping
from heapq import nlargest
from typing import NamedTuple

from veilmq.policy.outcomes import Outcome
from veilmq.policy.verdicts import Verdict

WINDOW_SECONDS = 60
PRESENT_SECONDS = 2.5
MAX_FLOWS = 50
PERSONAL, UNRESERVED = "personal data", "unreserved topics"


_Key = tuple[Verdict, str, str | None, str]
"""The verdict, reader, purpose and kind of data."""


class FlowRate(NamedTuple):
    data: str
    purpose: str | None
    reader: str
    outcome: str
    reason: str
    last_minute: int
    per_second: float


class _Batch(NamedTuple):
    since: float
    until: float
    flows: dict[_Key, int]
    withheld: int
    total: int


class Meter:
    def __init__(self) -> None:
        self.totals: Counter[Verdict] = Counter()
        self._batches: deque[_Batch] = deque()
        self._window: Counter[_Key] = Counter()

    def add(self, counts: Mapping[Outcome, int], since: float, now: float, *, by_first_level: bool) -> None:
        """Adds a batch of counts. `by_first_level` groups the reservations by their first topic level."""
        flows: Counter[_Key] = Counter()
        for (verdict, reader, purpose, subject, _, reservation, _), count in counts.items():
            if reservation and by_first_level and "/" in reservation:
                reservation = reservation.partition("/")[0] + "/…"
            data = reservation or (PERSONAL if subject else UNRESERVED)
            flows[verdict, reader, purpose, data] += count
        for (verdict, *_), count in flows.items():
            self.totals[verdict] += count
        withheld = sum(count for key, count in flows.items() if not _is_allowed(key))
        self._batches.append(batch := _Batch(since, now, _busiest(flows), withheld, flows.total()))
        self._window += batch.flows
        while self._batches[0].until < now - WINDOW_SECONDS:
            self._window -= self._batches.popleft().flows

    def rates(self, now: float) -> tuple[float, float]:
        """Returns the delivered and the withheld messages per second."""
        present, seconds = self._present(now)
        withheld = sum(batch.withheld for batch in present)
        return (sum(batch.total for batch in present) - withheld) / seconds, withheld / seconds

    def flows(self, now: float) -> list[FlowRate]:
        present, seconds = self._present(now)
        found = []
        for key, count in _busiest(self._window).items():
            verdict, reader, purpose, data = key
            rate = sum(batch.flows.get(key, 0) for batch in present) / seconds
            reason = verdict.words(purpose)
            found.append(FlowRate(data, purpose, reader, verdict.outcome, reason, count, rate))
        return found

    def _present(self, now: float) -> tuple[list[_Batch], float]:
        present = [batch for batch in self._batches if batch.until > now - PRESENT_SECONDS]
        return present, max(1.0, present[-1].until - present[0].since) if present else 1.0


def _is_allowed(key: _Key) -> bool:
    verdict, _, _, _ = key
    return verdict.allowed


def _busiest(flows: Counter[_Key]) -> dict[_Key, int]:
    """Picks the busiest delivered and withheld flows separately, so that neither hides the other."""
    kinds = ((key for key in flows if _is_allowed(key) is allowed) for allowed in (True, False))
    return {key: flows[key] for kind in kinds for key in nlargest(MAX_FLOWS, kind, key=flows.__getitem__)}
