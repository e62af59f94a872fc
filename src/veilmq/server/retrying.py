"""Retries start-up work that the store refused."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from veilmq.errors import Refusal

FIRST_PAUSE = 0.5
LONGEST_PAUSE = 30


async def retry(work: Callable[[], Awaitable[None]]) -> None:
    """Repeat the work with exponential backoff until it succeeds. The caller logs the first failure."""
    pause = FIRST_PAUSE
    while True:
        await asyncio.sleep(pause)
        with suppress(Refusal):
            await work()
            return
        pause = min(2 * pause, LONGEST_PAUSE)
