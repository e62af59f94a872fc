"""Keeps a client's packets in order while one of them waits for the disk or the broker."""

from collections import deque
from collections.abc import Callable
from typing import TypeVar

from veilmq.steps import Steps, ignore

ENTRY_BYTES = 400
"""About what a waiting packet costs in memory, however small it was on the wire."""

T = TypeVar("T")


class Sequencer:
    __slots__ = ("_backlog", "_draining", "_fail", "_progressed", "_steps", "backlog_bytes", "busy")

    def __init__(self, fail: Callable[[Exception], None], progressed: Callable[[], None]) -> None:
        self.busy = False
        self.backlog_bytes = 0
        self._fail = fail
        self._progressed = progressed
        self._steps: Steps[None] | None = None
        self._backlog: deque[tuple[Callable[[], None] | None, int]] = deque()
        self._draining = False

    def run(self, steps: Steps[None]) -> None:
        """Starts a job that may have to wait. Until it ends, other work must be queued with `then`."""
        self.busy, self._steps = True, steps
        self._resume(None)

    def then(self, action: Callable[[], None]) -> None:
        self._backlog.append((action, ENTRY_BYTES))
        self.backlog_bytes += ENTRY_BYTES
        self._drain()

    def first(self, action: Callable[[], None]) -> None:
        self._backlog.appendleft((action, 0))
        self._drain()

    def charge(self, size: int) -> None:
        """Counts bytes against the backlog until everything that is queued now has run."""
        self._backlog.append((None, size + ENTRY_BYTES))
        self.backlog_bytes += size + ENTRY_BYTES

    def abandon(self) -> None:
        """Drops all work, and the callbacks that would form a reference cycle with the gate."""
        self.busy, self._steps = False, None
        self._backlog.clear()
        self._fail = self._progressed = ignore

    def _resume(self, outcome: object) -> None:
        steps = self._steps
        if steps is None:
            return
        try:
            start = steps.send(outcome)
            if self._steps is steps:
                start(self._resume)
        except StopIteration:
            self.busy, self._steps = False, None
            self._drain()
        except Exception as error:
            self._fail(error)

    def _drain(self) -> None:
        if self._draining or self.busy:
            return
        self._draining = True
        try:
            while self._backlog and not self.busy:
                action, size = self._backlog.popleft()
                self.backlog_bytes -= size
                if action:
                    action()
        except Exception as error:
            self._fail(error)
        finally:
            self._draining = False
        self._progressed()
