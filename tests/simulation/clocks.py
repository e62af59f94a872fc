"""The server's real clock logic, on a machine whose system clock can be wrong."""

from msgspec import json

from veilmq.clock.guarded import GuardedClock, Sources
from veilmq.timekeeping import DAY, Reading

ERRORS = {"right": 0, "an hour back": -3600, "1970": -1_799_999_000, "500 days ahead": 500 * DAY}


class MachineClock:
    """`true` is the simulation's own clock, which the laws go by."""

    def __init__(self, true):
        self.error, self.call_later, self._true = 0, true.call_later, true
        first = Reading(steady=true.now(), time=true.now())
        self._guarded = GuardedClock(first, Sources(self.system_time, true.now))
        self.now, self.certain_time = self._guarded.now, self._guarded.certain_time
        self.seconds_since_jump = self._guarded.seconds_since_jump

    def time_of_day(self):
        return self._guarded.time_of_day()

    def system_time(self):
        return self._true.now() + self.error

    def look(self):
        self._guarded.set(self._guarded.reading().seeing(self.system_time()), self._true.now())

    def restart(self):
        stored = json.decode(json.encode(self._guarded.reading()), type=Reading)
        self._guarded.set(stored.resumed(self.system_time()), self._true.now())
