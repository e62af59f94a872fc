"""`Downsampler` lets a reader have at most one message of a topic in each period.

Each message that passes takes a slot in time, and slots lie at least a period apart. A message's slot is the
time of its publication. If that comes too early, and no later message follows, it is the end of that period.
"""

from array import array
from bisect import bisect_left, bisect_right, insort
from collections import OrderedDict
from collections.abc import Hashable

from veilmq.policy.revisions import MICROSECONDS

MAX_PAIRS = 1_000_000
MAX_INSTANTS = 4_000_000
MAX_INSTANTS_PER_PAIR = 4096
IDLE = 3600 * MICROSECONDS
"""The state of a reader and topic may be dropped once it has been unused this long beyond its period."""
_EXAMINED = 4
"""How many old pairs are looked at for each new one."""


class _Passed:
    __slots__ = ("earliest", "instants", "needed_until", "period", "slots")

    def __init__(self, period: int) -> None:
        self.period = period
        self.slots = array("q")
        self.instants = array("q")
        """When the messages that passed were published."""
        self.earliest = self.needed_until = 0

    def has(self, instant: int) -> bool:
        index = bisect_left(self.instants, instant)
        return index < len(self.instants) and self.instants[index] == instant

    def after_conflict(self, time: int) -> int:
        """The time itself if it is free, or else the end of the period that is in its way."""
        index = bisect_right(self.slots, time - self.period)
        if index < len(self.slots) and self.slots[index] < time + self.period:
            return self.slots[index] + self.period
        return time

    def is_free(self, time: int) -> bool:
        return time >= self.earliest and self.after_conflict(time) == time

    def late_slot(self, published_at: int, now: int) -> int:
        """The slot for a message that came too early.

        If the end of its own period is taken, it gets none in the past. Otherwise a reader could spend the
        slots of a whole absence on the messages of one minute.
        """
        slot = self.after_conflict(published_at)
        if published_at <= now and slot <= published_at + self.period and self.is_free(slot):
            return slot
        slot = now
        while (later := self.after_conflict(slot)) != slot:
            slot = later
        return slot


class Downsampler:
    """It uses the time of publication, so a backlog is downsampled as the live stream would have been."""

    def __init__(self) -> None:
        self._passed: OrderedDict[Hashable, _Passed] = OrderedDict()
        self._instants = 0

    def claim(
        self, key: Hashable, published_at: int, every: float, now: int, *, is_last: bool = False
    ) -> int | None:
        """Returns None if the message passes, or else the time from which it may pass as the topic's last.

        The same message passes again, for a resend or for the reader's other sessions.
        """
        passed = self._passed.get(key)
        if passed is None:
            if not self._make_room(now):
                return now + MICROSECONDS
            passed = self._passed[key] = _Passed(round(every * MICROSECONDS))
        passed.needed_until = now + passed.period + IDLE
        if passed.has(published_at):
            return None
        slot = published_at
        if not passed.is_free(slot):
            slot = passed.late_slot(published_at, now)
            if not is_last or slot > now:
                return slot
        insort(passed.slots, slot)
        insort(passed.instants, published_at)
        if len(passed.slots) > (MAX_INSTANTS_PER_PAIR if self._instants < MAX_INSTANTS else 1):
            passed.earliest = passed.slots.pop(0) + passed.period
            passed.instants.pop(0)
        else:
            self._instants += 1
        return None

    def _make_room(self, now: int) -> bool:
        """Evicts idle pairs, and returns whether there is room. A full table does not wait for `IDLE`."""
        for _ in range(min(_EXAMINED, len(self._passed))):
            key, passed = self._passed.popitem(last=False)
            is_full = len(self._passed) + 1 >= MAX_PAIRS
            if passed.needed_until - (IDLE if is_full else 0) > now:
                self._passed[key] = passed
            else:
                self._instants -= len(passed.slots)
        return len(self._passed) < MAX_PAIRS
