"""The lease says how long this gateway may trust its rules when other gateways can change them."""

from collections.abc import Callable
from math import inf

from veilmq.steps import Done

LAPSED = "this gateway is out of touch with its store: try again, or through another"


class Lease:
    def __init__(self, now: Callable[[], float], look_for_changes: Callable[[], None]) -> None:
        self.now = now
        """A clock that keeps running while the process or its machine is suspended."""
        self.wanted = 0
        """The highest revision that a stamp has shown."""
        self._checked = 0
        self._look_for_changes = look_for_changes
        self._until = -inf
        self._waiting: list[Done[None]] = []

    def holds(self) -> bool:
        return self.now() < self._until

    def covers(self, revision: int) -> bool:
        """Whether a stamp of this revision can be judged yet. Another gateway may be a change ahead."""
        if revision <= self._checked:
            return True
        self.wanted = max(self.wanted, revision)
        self._look_for_changes()
        return False

    def checked(self, revision: int) -> None:
        """Every change up to this revision has been applied, or the store has none that late."""
        self._checked = max(self._checked, revision)
        self._wake()

    def when_regained(self, done: Done[None]) -> None:
        self._waiting.append(done)

    def extend(self, until: float) -> None:
        self._until = until
        self._wake()

    def _wake(self) -> None:
        """Wakes every waiter. One that still cannot go on registers again."""
        waiting, self._waiting = self._waiting, []
        for done in waiting:
            done(None)
