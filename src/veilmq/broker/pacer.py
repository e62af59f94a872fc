"""Shares the event loop between the readers that have a backlog and all other clients."""

from collections import deque
from collections.abc import Callable
from typing import Final

from veilmq.mqtt.ports import Clock

SLICE_SECONDS: Final = 0.001
"""How long one job may run before it has to come back."""
TURN_SECONDS: Final = 0.005
"""How long all jobs together may run before the sockets are read again."""


class TimeSlicer:
    """Shares the event loop's time between the readers that have a backlog and all other clients."""

    def __init__(self, clock: Clock) -> None:
        self.has_time = True
        """Whether a job may start at once, in this iteration of the loop."""
        self._clock = clock
        self._spent = 0.0
        self._jobs: deque[Callable[[], None]] = deque()
        self._is_scheduled = False

    def charge(self, seconds: float) -> None:
        self._spent += seconds
        if self._spent > TURN_SECONDS:
            self.has_time = False
            self._schedule()

    def defer(self, job: Callable[[], None]) -> None:
        self._jobs.append(job)
        self._schedule()

    def _schedule(self) -> None:
        if not self._is_scheduled:
            self._is_scheduled = True
            self._clock.call_later(0, self._run_jobs)

    def _run_jobs(self) -> None:
        deadline = self._clock.now() + TURN_SECONDS
        try:
            for _ in range(len(self._jobs)):
                self._jobs.popleft()()
                if self._clock.now() > deadline:
                    break
        finally:
            # Readers that keep up get their own allowance, so they never wait in line behind the backlogs.
            self._spent, self.has_time, self._is_scheduled = 0.0, True, False
            if self._jobs:
                self._schedule()
