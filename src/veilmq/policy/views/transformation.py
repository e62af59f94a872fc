"""A `Transformation` is one piece of work on a payload, which goes on a slice at a time."""

from collections.abc import Callable
from typing import Any

from veilmq.policy.payloads.document import MAX_PAYLOAD, SLICE, Sliced, Withheld


class Transformation:
    def __init__(self, start: Callable[[], Sliced[Any]], size: int) -> None:
        self._start = start
        self._size = size
        self._slices: Sliced[Any] | None = None
        self.is_small = size <= SLICE or size > MAX_PAYLOAD
        """Whether it is done in one slice. A payload that is too large is refused at once."""
        self.done = False
        self.result: Any = None
        self.withheld: Withheld | None = None
        """Why there is no result, once the work is done."""
        self.error: Exception | None = None
        """The exception that interrupted the work, which the waiting reader raises."""

    def advance(self) -> int:
        """Does one slice, and returns the work that it took. After an error it starts again."""
        slices, self._slices = self._slices or self._start(), None
        try:
            work = next(slices)
            while self.is_small:
                next(slices)
        except StopIteration as end:
            self.result = end.value
        except Withheld as withheld:
            self.withheld = withheld.with_traceback(None)
        else:
            self._slices = slices
            return work
        self.done = True
        return min(self._size // 2, SLICE)
