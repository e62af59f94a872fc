"""This module works out the time from a system clock that may be wrong, and from the elapsed time."""

from typing import Final, Protocol

from msgspec import Struct
from msgspec.structs import replace

VERSION: Final = 1
DAY: Final = 86_400
TOLERANCE: Final = 60
"""Seconds by which the system's clock may step without that counting as a jump."""
LONGEST_DOWNTIME: Final = 4 * DAY
"""A longer gap between two runs is taken for a jump, since nothing tells the two apart."""
LONGEST_DOUBT: Final = 30 * DAY
SLEW_AFTER: Final = DAY
SLEW_RATE: Final = 0.5
MAX_JUMPS: Final = 64
EARLIEST: Final = 1_735_689_600
"""The start of 2025. A clock that shows less has not been set, so no correction leads back there."""


class JumpAwareClock(Protocol):
    def now(self) -> float:
        """The steady time, which never jumps. It measures durations."""

    def certain_time(self) -> float:
        """The time of day without the jumps that may yet be corrected, for ending something for good."""

    def seconds_since_jump(self) -> float: ...


class Jump(Struct, frozen=True):
    """A forward jump of the system's clock."""

    seconds: float
    at: float
    """When it happened. This and `doubted_until` are in steady time."""
    doubted_until: float


class Reading(Struct, frozen=True, kw_only=True):
    """What is known of the time at one moment. The store keeps the latest."""

    version: int = VERSION
    steady: float
    """The steady time. It counts only the time that was seen to pass, and ordinary downtime."""
    time: float
    """The time of day. It goes back only if a jump is corrected."""
    jumps: tuple[Jump, ...] = ()
    lag: float = 0
    """How far the system's clock is behind `time`."""
    behind_since: float | None = None
    missed_downtime: bool = False
    """Whether the clock was wrong at a start, so that the downtime before it has yet to be counted."""
    margin: float = 0
    """For how long the server may have run on after it stored this."""

    @property
    def doubted(self) -> float:
        """The seconds of `time` that a correction could still take back."""
        return sum(one.seconds for one in self.jumps if self.steady < one.doubted_until)

    @property
    def rate(self) -> float:
        """Below 1, the time of day lets a system clock that is behind catch up."""
        has_lasted = self.behind_since is not None and self.steady - self.behind_since > SLEW_AFTER
        return SLEW_RATE if 0 < self.lag <= (LONGEST_DOWNTIME if has_lasted else TOLERANCE) else 1.0

    def ago(self, seconds: float) -> float:
        """The time of day before which everything is at least that old, whatever the clock has done."""
        skipped = sum(one.seconds for one in self.jumps if self.steady - one.at < seconds)
        return self.time - seconds - max(skipped, self.doubted)

    def after(self, seconds: float) -> "Reading":
        gain = seconds - min(seconds * (1 - self.rate), self.lag)
        return replace(self, steady=self.steady + seconds, time=self.time + gain)

    def resumed(self, system_time: float) -> "Reading":
        """Returns the first reading after a restart."""
        ran_on = 0 if 0 <= system_time - self.time <= LONGEST_DOWNTIME else self.margin
        last = replace(self, steady=self.steady + ran_on, time=self.time + ran_on, missed_downtime=True)
        return last.seeing(system_time, starting=True)

    def seeing(self, system_time: float, *, starting: bool = False) -> "Reading":
        corrected = self._corrected(system_time)
        known = corrected or self
        gap, steady, jumps = system_time - known.time, known.steady, known.jumps
        if gap < -TOLERANCE:
            since = steady if known.behind_since is None else known.behind_since
            return replace(known, lag=-gap, behind_since=since)
        missed = known.missed_downtime
        if missed and gap <= LONGEST_DOWNTIME and (starting or corrected or known.behind_since is not None):
            steady, missed = steady + max(gap, 0), False
        elif gap > TOLERANCE:
            doubt = min(max(gap, DAY), LONGEST_DOUBT) if known.time >= EARLIEST else 0
            jumps = _bounded((*jumps, Jump(gap, steady, steady + doubt)))
        time = max(known.time, system_time)
        return Reading(steady=steady, time=time, jumps=jumps, lag=time - system_time, missed_downtime=missed)

    def accepting(self, system_time: float) -> "Reading":
        """Returns the reading after the operator has confirmed that the system's clock is right."""
        jumps = tuple(replace(one, doubted_until=0) for one in self.seeing(system_time).jumps)
        return Reading(steady=self.steady, time=system_time, jumps=jumps)

    def _corrected(self, system_time: float) -> "Reading | None":
        """Returns this reading without its latest jumps, if the system's clock has undone them."""
        time = self.time
        if system_time >= time - TOLERANCE:
            return None
        for index, jump in reversed(list(enumerate(self.jumps))):
            time -= jump.seconds
            # A long jump may hide downtime. A short one could be confused with a clock that is set back.
            is_long = jump.seconds > LONGEST_DOWNTIME
            early, late = (10 * TOLERANCE, jump.seconds / 2) if is_long else (TOLERANCE, TOLERANCE)
            if self.steady < jump.doubted_until and -early <= system_time - time <= late:
                return replace(self, time=time, jumps=self.jumps[:index])
        return None


def _bounded(jumps: tuple[Jump, ...]) -> tuple[Jump, ...]:
    """Caps the number of jumps by merging the two oldest, which can only delay pruning."""
    if len(jumps) <= MAX_JUMPS:
        return jumps
    first, second, *rest = jumps
    return replace(second, seconds=first.seconds + second.seconds), *rest
