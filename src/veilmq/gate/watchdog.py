"""Ends a connection that has been silent for too long."""

from collections.abc import Callable
from functools import partial
from math import inf

from veilmq.mqtt.ports import Clock, Timer

LEAST_GRACE = 0.25
"""Seconds in which the event loop reads what arrived while a timer was overdue."""


class Watchdog:
    """Uses one timer per keep-alive period, however many packets arrive in it.

    After a pause of the process, timers fire before the sockets are read. So a timer that fires late waits
    once more, for as long as it was late, and the peer is not blamed for the time in which nobody listened.
    """

    __slots__ = ("_clock", "_due", "_grace_began", "_timeout", "_timer", "heard_at")

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._timer: Timer | None = None
        self._timeout = self._due = 0.0
        self._grace_began = inf
        self.heard_at = 0.0

    def watch_silence(self, seconds: float, on_timeout: Callable[[], None]) -> None:
        self.heard_at, self._timeout = self._clock.now(), seconds
        self.set_deadline(seconds, partial(self._check, on_timeout))

    def set_deadline(self, seconds: float, on_timeout: Callable[[], None]) -> None:
        self.stop()
        self._due = self._clock.now() + seconds
        self._timer = self._clock.call_later(seconds, partial(self._expire, seconds, on_timeout))

    def shorten_deadline(self, seconds: float, on_timeout: Callable[[], None]) -> None:
        """Sets the deadline only if that brings it forward."""
        if self._clock.now() + seconds < self._due:
            self.set_deadline(seconds, on_timeout)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _expire(self, seconds: float, on_timeout: Callable[[], None]) -> None:
        now = self._clock.now()
        if now > self._due:
            grace = max(min(now - self._due, seconds), LEAST_GRACE)
            self._grace_began, self._due = now, now + grace
            self._timer = self._clock.call_later(grace, on_timeout)
        else:
            on_timeout()

    def _check(self, on_timeout: Callable[[], None]) -> None:
        left = self.heard_at + self._timeout - self._clock.now()
        was_paused_again, self._grace_began = self.heard_at >= self._grace_began, inf
        if left > 0 or was_paused_again:
            self.set_deadline(left if left > 0 else LEAST_GRACE, partial(self._check, on_timeout))
        else:
            on_timeout()
