"""Helpers that keep work on many items from holding up the event loop."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from heapq import merge
from itertools import islice
from typing import Any, TypeVar

T = TypeVar("T")

TURN_SECONDS = 0.004
SORTED_AT_ONCE = 5000
FREED_AT_ONCE = 1000


async def in_turns(items: Iterable[T]) -> AsyncIterator[T]:
    """Lets the loop run in between, so what `items` reads may change. The caller's time counts too."""
    deadline = time.monotonic() + TURN_SECONDS
    for item in items:
        yield item
        if time.monotonic() > deadline:
            await asyncio.sleep(0)
            deadline = time.monotonic() + TURN_SECONDS


def sorted_in_runs(items: Iterable[T], key: Callable[[T], Any]) -> Iterable[T]:
    """For another thread. One call of `sorted` holds the interpreter lock until it ends."""
    rest, runs = iter(items), []
    while run := sorted(islice(rest, SORTED_AT_ONCE), key=key):
        runs.append(run[::-1])
    return merge(*map(_consumed, runs), key=key)


def _consumed(run: list[T]) -> Iterator[T]:
    while run:
        yield run.pop()


def empty(*collections: list[Any] | dict[Any, Any]) -> None:
    """For another thread than the loop's.

    Dropping a collection frees all that it holds in one call, which keeps the interpreter lock until it ends.
    """
    for one in collections:
        while one:
            if isinstance(one, list):
                del one[-FREED_AT_ONCE:]
            else:
                one.popitem()
