"""When to try a failed decision again, and when to give its message up.

An exception is no verdict, so the message waits. It is given up only on evidence that the fault lies with it:
it keeps failing while a trial message is judged without an error.
"""

from enum import Enum
from typing import Final

from veilmq.mqtt.packets import Publish

FIRST_DELAY: Final = 0.1
LONGEST_DELAY: Final = 5.0
MAX_KNOWN: Final = 1024


class FaultExtent(Enum):
    """What a fault affects, each with the seconds of retries after which its message is given up."""

    MESSAGE = 60.0
    TOPIC = 600.0
    EVERYTHING = float("inf")


class Retries:
    """The retry state of one session. It outlasts connections, so reconnecting does not reset it."""

    def __init__(self) -> None:
        self._message: tuple[str, int] | None = None
        self._extent = FaultExtent.EVERYTHING
        self._waited = 0.0
        """The sum of the delays. Elapsed time is not used, since a pause of the process would consume it."""
        self._known: set[tuple[FaultExtent, str, str]] = set()
        """The faults that have outlasted their retries. More messages with one do not each wait as long."""

    def delay(self, message: Publish, error: Exception, extent: FaultExtent) -> float | None:
        """Seconds until the next try, or None to give the message up."""
        if isinstance(error, MemoryError | OSError):  # These are faults of the machine, not the message.
            extent = FaultExtent.EVERYTHING
        if (name := _fingerprint(message)) != self._message or extent is not self._extent:
            self._message, self._extent, self._waited = name, extent, 0.0
        fault = extent, _origin(error), message.topic if extent is FaultExtent.TOPIC else ""
        if self._waited >= extent.value or fault in self._known:
            if len(self._known) >= MAX_KNOWN:
                self._known.clear()
            self._known.add(fault)
            self._message = None
            return None
        delay = min(self._waited + FIRST_DELAY, LONGEST_DELAY)
        self._waited += delay
        return delay

    def judged(self, message: Publish) -> None:
        """Resets the retries once the failing message has been judged."""
        if self._message is not None and self._message == _fingerprint(message):
            self._message = None


def _fingerprint(message: Publish) -> tuple[str, int]:
    return message.topic, hash(message.payload)


def _origin(error: Exception) -> str:
    """The kind of error, and the line that raised it."""
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    location = f"{trace.tb_frame.f_code.co_filename}:{trace.tb_lineno}" if trace else ""
    return f"{type(error).__name__} {location}"
