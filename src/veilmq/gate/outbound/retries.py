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
    """A session's, so that reconnecting does not begin the count anew."""

    def __init__(self) -> None:
        self._message: tuple[str, int] | None = None
        self._extent = FaultExtent.EVERYTHING
        self._waited = 0.0
        """The sum of the delays, and not the time that passed, which a pause of the process would use up."""
        self._known: set[tuple[FaultExtent, str, str]] = set()
        """The faults that have outlasted their retries. More messages with one do not each wait as long."""

    def delay(self, message: Publish, error: Exception, extent: FaultExtent) -> float | None:
        """Seconds until the next try, or None to give the message up."""
        if isinstance(error, MemoryError | OSError):  # These tell of the machine, whatever the trial says.
            extent = FaultExtent.EVERYTHING
        if (name := _name(message)) != self._message or extent is not self._extent:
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
        """Notes a decision that has worked."""
        if self._message is not None and self._message == _name(message):
            self._message = None


def _name(message: Publish) -> tuple[str, int]:
    return message.topic, hash(message.payload)


def _origin(error: Exception) -> str:
    """The kind of error, and the line that raised it."""
    trace = error.__traceback__
    while trace is not None and trace.tb_next is not None:
        trace = trace.tb_next
    place = f"{trace.tb_frame.f_code.co_filename}:{trace.tb_lineno}" if trace else ""
    return f"{type(error).__name__} {place}"
