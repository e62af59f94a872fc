"""The clock that the core is handed."""

import asyncio
import time
from collections.abc import Callable

from veilmq.mqtt.ports import Timer

_LONGEST_WAIT = 86_400 * 365 * 20


class LoopClock:
    """Starts at the time of day and then runs steadily, so setting the system's clock cuts nobody off."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._offset = time.time() - time.monotonic()

    def now(self) -> float:
        return time.monotonic() + self._offset

    def time_of_day(self) -> float:
        return time.time()

    def call_later(self, seconds: float, callback: Callable[[], object], /) -> Timer:
        if not seconds:
            return self._loop.call_soon(callback)
        # uvloop rounds to milliseconds, and nothing that waits may come early.
        return self._loop.call_later(min(seconds, _LONGEST_WAIT) + 0.002, callback)
