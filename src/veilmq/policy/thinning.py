"""Lets a reader have at most one message of a topic in each period."""

from array import array
from bisect import bisect_left
from collections.abc import Hashable

from veilmq.policy.revisions import MICROSECONDS

MAX_PAIRS = 1_000_000
MAX_INSTANTS = 8_000_000
MAX_INSTANTS_PER_PAIR = 4096
IDLE = 3600 * MICROSECONDS
"""A pair that has been unused for this long, beyond its period, may be forgotten."""


class _Passed:
    __slots__ = ("earliest", "instants", "needed_until")

    def __init__(self) -> None:
        self.instants = array("q")
        self.earliest = self.needed_until = 0


class Thinning:
    """It goes by the time of publication, so a backlog is thinned as the live stream would have been."""

    def __init__(self) -> None:
        self._passed: dict[Hashable, _Passed] = {}
        self._instants = self._tidied_at = 0
        self._tidy_at_size = 1024

    def admits(self, key: Hashable, published_at: int, every: float, now: int) -> bool:
        """The same message passes again, for a resend or for the reader's other sessions."""
        passed, period = self._passed.get(key), round(every * MICROSECONDS)
        if passed is None:
            if len(self._passed) >= self._tidy_at_size and not self._make_room(now):
                return False
            passed = self._passed[key] = _Passed()
        passed.needed_until, instants = now + period + IDLE, passed.instants
        place = bisect_left(instants, published_at)
        neighbours = instants[max(place - 1, 0) : place + 1]
        if published_at in neighbours:
            return True
        if published_at < passed.earliest or any(abs(published_at - one) < period for one in neighbours):
            return False
        instants.insert(place, published_at)
        if len(instants) > (MAX_INSTANTS_PER_PAIR if self._instants < MAX_INSTANTS else 1):
            passed.earliest = instants.pop(0) + period
        else:
            self._instants += 1
        return True

    def _make_room(self, now: int) -> bool:
        if now - self._tidied_at > MICROSECONDS:
            self._tidied_at = now
            self._passed = {key: one for key, one in self._passed.items() if one.needed_until > now}
            self._instants = sum(len(one.instants) for one in self._passed.values())
            self._tidy_at_size = min(2 * len(self._passed) + 1024, MAX_PAIRS)
        return len(self._passed) < MAX_PAIRS
