"""Repeats work of the start that the store refused, until the store takes it."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress

from veilmq.errors import Refusal

FIRST_PAUSE = 0.5
LONGEST_PAUSE = 30


async def retry(work: Callable[[], Awaitable[None]]) -> None:
    """The pauses double. The caller has logged the first failure, and later ones are not logged."""
    pause = FIRST_PAUSE
    while True:
        await asyncio.sleep(pause)
        with suppress(Refusal):
            await work()
            return
        pause = min(2 * pause, LONGEST_PAUSE)
