"""Caches the erasure leftovers that the first page lists."""

import time
from contextlib import suppress
from math import inf

from veilmq.admin.erasure.leftovers import Leftover, Leftovers
from veilmq.errors import Refusal

KEPT_SECONDS = 15


class CachedLeftovers:
    """The page's automatic refreshes share this cache, since listing can cost a query per leftover."""

    def __init__(self, leftovers: Leftovers) -> None:
        self._leftovers = leftovers
        self._pending: list[Leftover] = []
        self._read_at = -inf

    async def pending(self, *, may_be_stale: bool) -> list[Leftover]:
        now = time.monotonic()
        if not may_be_stale or now - self._read_at >= KEPT_SECONDS:
            self._read_at = now
            with suppress(Refusal):  # The page has to show that the store cannot be written.
                self._pending = await self._leftovers.pending()
        return self._pending
