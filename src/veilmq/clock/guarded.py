"""The clock that the core uses, which is protected against jumps of the system clock."""

import asyncio
import time
from collections.abc import Callable
from math import inf

from veilmq.mqtt.ports import Timer
from veilmq.timekeeping import Reading

_LONGEST_WAIT = 86_400 * 365 * 20


class Sources:
    """The machine's system clock and monotonic clock, which tests replace."""

    def __init__(
        self, system: Callable[[], float] = time.time, monotonic: Callable[[], float] = time.monotonic
    ) -> None:
        self.system = system
        self.monotonic = monotonic


class GuardedClock:
    """A clock that extrapolates the last reading with the monotonic clock. Any thread may read it."""

    def __init__(self, reading: Reading, sources: Sources) -> None:
        self._system = sources.system
        self._monotonic = sources.monotonic
        self.set(reading, self._monotonic())

    def set(self, reading: Reading, taken_at: float) -> None:
        """Adopt a reading that was taken at the monotonic time `taken_at`."""
        self._last = reading, taken_at
        self._steady_offset = reading.steady - taken_at
        self._projection = reading.time - taken_at, taken_at, 1 - reading.rate, reading.lag

    def reading(self, at: float | None = None) -> Reading:
        reading, taken_at = self._last
        return reading.after((self._monotonic() if at is None else at) - taken_at)

    def now(self) -> float:
        return self._monotonic() + self._steady_offset

    def time_of_day(self) -> float:
        offset, taken_at, slew, lag = self._projection
        monotonic = self._monotonic()
        known = monotonic + offset
        if slew:
            known -= min((monotonic - taken_at) * slew, lag)
        system = self._system()
        return system if system > known else known

    def certain_time(self) -> float:
        """The time of day without the jumps that may yet be corrected."""
        reading = self.reading()
        return reading.time - reading.doubted

    def seconds_since_jump(self) -> float:
        reading = self.reading().seeing(self._system())
        return reading.steady - reading.jumps[-1].at if reading.jumps else inf


class LoopClock(GuardedClock):
    def __init__(self, reading: Reading, sources: Sources) -> None:
        super().__init__(reading, sources)
        self._loop = asyncio.get_running_loop()

    def call_later(self, seconds: float, callback: Callable[[], object], /) -> Timer:
        if not seconds:
            return self._loop.call_soon(callback)
        # uvloop rounds to milliseconds, and nothing that waits may come early.
        return self._loop.call_later(min(seconds, _LONGEST_WAIT) + 0.002, callback)
