"""Limits the rate of failed logins."""

import time
from collections import OrderedDict
from collections.abc import Callable, Hashable

MAX_KEYS = 100_000


class Throttle:
    """A leaky bucket for each key, which allows a burst of failures and then a steady rate."""

    def __init__(self, burst: int, per_second: float, now: Callable[[], float] = time.monotonic) -> None:
        self._step = 1 / per_second
        self._slack = (burst - 1) * self._step
        self._now = now
        self._forgiven_at: OrderedDict[Hashable, float] = OrderedDict()

    def is_exhausted(self, key: Hashable) -> bool:
        return self._forgiven_at.get(key, 0) - self._now() > self._slack

    def charge(self, key: Hashable) -> None:
        self._forgiven_at[key] = max(self._forgiven_at.pop(key, 0), self._now()) + self._step
        if len(self._forgiven_at) > MAX_KEYS:
            self._forgiven_at.popitem(last=False)

    def refund(self, key: Hashable) -> None:
        if key in self._forgiven_at:
            self._forgiven_at[key] -= self._step
            if self._forgiven_at[key] <= self._now():
                del self._forgiven_at[key]
