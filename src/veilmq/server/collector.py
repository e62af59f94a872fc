"""Runs Python's cyclic collector in short pauses, however large the heap is, and returns free memory.

A full collection walks every object. So once the objects that have survived take a few milliseconds to walk,
they are frozen, and no collection sees them again. Reference counting still frees a frozen object, unless it
is part of a cycle. That is why a connection breaks its own cycles when it closes.
"""

import asyncio
import gc
import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count

from veilmq.pacing import trim_heap_soon

TICK_SECONDS = 0.02
"""The collector runs at this interval, which bounds how much it has to walk in one pause.

Python's own trigger subtracts freed objects, so a busy queue would postpone it indefinitely.
"""
PAUSE_SECONDS = 0.002
BURST_OBJECTS = 20_000
"""Above this many new objects the young collection is skipped, so that they are not walked twice."""
TICKS_IN_A_SURVEY = 100
SURVEYS_IN_A_DAY = round(86_400 / TICK_SECONDS / TICKS_IN_A_SURVEY)
FREED_BLOCKS = 2000

log = logging.getLogger("veilmq")


class Collector:
    def __init__(
        self,
        cpu_time: Callable[[], float] = time.thread_time,
        blocks: Callable[[], int] = sys.getallocatedblocks,
    ) -> None:
        self._cpu_time = cpu_time
        self._blocks = blocks
        self._young_seconds = 0.0
        self._surveys = 0
        self._reachable = self._lowest = self._highest = blocks()

    def collect(self) -> None:
        """Collect young objects, and all objects once the time spent suggests that many have survived."""
        is_burst = gc.get_count()[0] > BURST_OBJECTS
        if not is_burst:
            self._young_seconds += self._timed_collection(0)
        if is_burst or self._young_seconds > PAUSE_SECONDS:
            self._young_seconds = 0
            if self._timed_collection(2) > PAUSE_SECONDS:
                gc.freeze()

    def survey(self) -> bool:
        """Sample the heap's size, and return whether enough was freed to give memory back to the system."""
        blocks = self._blocks()
        self._surveys += 1
        self._lowest, self._highest = min(self._lowest, blocks), max(self._highest, blocks)
        if not self._surveys % SURVEYS_IN_A_DAY:
            if self._lowest > 2 * self._reachable:
                self._collect_frozen()
            self._lowest = self._blocks()
            self._reachable = min(self._reachable, self._lowest)
        if self._highest - blocks < FREED_BLOCKS:
            return False
        self._highest = blocks
        return True

    def _collect_frozen(self) -> None:
        """Collect frozen cycles too, such as those of a request that was running at a freeze."""
        gc.unfreeze()
        seconds = self._timed_collection(2)
        gc.freeze()
        self._reachable = self._blocks()
        log.info("the heap has stayed doubled for a day: a full collection took %.2f s", seconds)

    def _timed_collection(self, generation: int) -> float:
        began = self._cpu_time()
        gc.collect(generation)
        return self._cpu_time() - began


@contextmanager
def collecting() -> Iterator[None]:
    """Freeze all existing objects, and collect on a timer. The caller disables Python's own trigger."""

    async def keep_collecting() -> None:
        collector = Collector()
        for tick in count(1):
            await asyncio.sleep(TICK_SECONDS)
            collector.collect()
            if not tick % TICKS_IN_A_SURVEY and collector.survey():
                trim_heap_soon()

    gc.freeze()
    task = asyncio.create_task(keep_collecting())
    try:
        yield
    finally:
        task.cancel()
        gc.unfreeze()
