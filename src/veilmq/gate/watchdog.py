"""Ends a connection that has been silent for too long."""

from collections.abc import Callable

from veilmq.mqtt.ports import Clock, Timer


class Watchdog:
    """One timer for each period, however many packets arrive in it."""

    __slots__ = ("_bark", "_clock", "_due", "_patience", "_timer", "heard_at")

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._timer: Timer | None = None
        self._patience = self._due = 0.0
        self._bark: Callable[[], None] | None = None
        self.heard_at = 0.0

    def watch_silence(self, seconds: float, bark: Callable[[], None]) -> None:
        self.heard_at, self._patience, self._bark = self._clock.now(), seconds, bark
        self.set_deadline(seconds, self._check)

    def set_deadline(self, seconds: float, bark: Callable[[], None]) -> None:
        self.stop()
        self._due = self._clock.now() + seconds
        self._timer = self._clock.call_later(seconds, bark)

    def hasten(self, seconds: float, bark: Callable[[], None]) -> None:
        """Sets the deadline only if that brings it forward."""
        if self._clock.now() + seconds < self._due:
            self.set_deadline(seconds, bark)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None

    def _check(self) -> None:
        left = self.heard_at + self._patience - self._clock.now()
        if left > 0:
            self.set_deadline(left, self._check)
        elif self._bark:
            self._bark()
