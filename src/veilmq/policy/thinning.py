"""Lets a reader have at most one message of a topic in each period."""

from collections.abc import Hashable

MICROSECONDS = 1_000_000
MAX_PAIRS = 1_000_000


class Thinning:
    """It goes by the time of publication, so a backlog is thinned as the live stream would have been."""

    def __init__(self) -> None:
        self._last: dict[Hashable, tuple[int, int]] = {}
        """When the last message that passed was published, and when the next may be."""
        self._tidy_at_size = 1024
        self._tidied_at = 0

    def admits(self, key: Hashable, published_at: int, every: float, now: int) -> bool:
        """The same message passes again, for a resend or for the reader's other connections."""
        if last := self._last.get(key):
            if published_at < last[1]:
                return published_at == last[0]
        elif len(self._last) >= self._tidy_at_size and not self._make_room(now):
            return False
        self._last[key] = published_at, published_at + round(every * MICROSECONDS)
        return True

    def _make_room(self, now: int) -> bool:
        if now - self._tidied_at > MICROSECONDS:
            self._tidied_at = now
            self._last = {key: times for key, times in self._last.items() if times[1] > now}
            self._tidy_at_size = min(2 * len(self._last) + 1024, MAX_PAIRS)
        return len(self._last) < MAX_PAIRS
