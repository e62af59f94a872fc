"""Helpers that keep work on many items from holding up the event loop, and that free its memory."""

import asyncio
import ctypes
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import suppress
from heapq import merge
from itertools import islice
from typing import Any, Generic, TypeVar

T = TypeVar("T")
V = TypeVar("V")

TURN_SECONDS = 0.004
SORTED_AT_ONCE = 5000
FREED_AT_ONCE = 1000
SHARDS = 64


class Sharded(Generic[T, V]):
    """A dictionary split into shards, since one large one holds the interpreter lock while it grows."""

    def __init__(self, items: Iterable[tuple[T, V]] = ()) -> None:
        self.shards: list[dict[T, V]] = [{} for _ in range(SHARDS)]
        for key, value in items:
            self.shards[hash(key) % SHARDS][key] = value

    def get(self, key: T, default: V) -> V:
        return self.shards[hash(key) % SHARDS].get(key, default)

    def setdefault(self, key: T, value: V) -> V:
        return self.shards[hash(key) % SHARDS].setdefault(key, value)


async def in_turns(items: Iterable[T]) -> AsyncIterator[T]:
    """Iterates, and yields to the event loop every few milliseconds. The source may change meanwhile."""
    deadline = time.monotonic() + TURN_SECONDS
    for item in items:
        yield item
        if time.monotonic() > deadline:
            await asyncio.sleep(0)
            deadline = time.monotonic() + TURN_SECONDS


def sorted_in_runs(items: Iterable[T], key: Callable[[T], Any]) -> Iterable[T]:
    """Sorts on a worker thread in short runs, since one `sorted` holds the interpreter lock throughout."""
    rest, runs = iter(items), []
    while run := sorted(islice(rest, SORTED_AT_ONCE), key=key):
        runs.append(run[::-1])
    return merge(*map(_consumed, runs), key=key)


def _consumed(run: list[T]) -> Iterator[T]:
    while run:
        yield run.pop()


def empty(*collections: list[Any] | dict[Any, Any]) -> None:
    """Empties collections on a worker thread, a few items at a time.

    Dropping a collection frees all that it holds in one call, which keeps the interpreter lock until it ends.
    """
    for one in collections:
        while one:
            if isinstance(one, list):
                del one[-FREED_AT_ONCE:]
            else:
                one.popitem()


def trim_heap_soon() -> None:
    """Returns free heap memory to the system a moment later, when a large request's objects are gone."""
    loop = asyncio.get_running_loop()
    loop.call_later(0.01, loop.run_in_executor, None, _trim)


def _trim() -> None:
    with suppress(OSError, AttributeError):  # Only glibc has this, or needs it.
        ctypes.CDLL(None).malloc_trim(0)
