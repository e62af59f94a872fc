"""Work that may have to wait, written as a generator so that the core needs no event loop.

Each value that it yields starts something, and is handed the callback that resumes it.
"""

from collections.abc import Callable, Generator
from typing import Any, TypeVar

T = TypeVar("T")
Done = Callable[[T], None]
Steps = Generator[Callable[[Done[Any]], None], Any, T]


def wait(start: Callable[[Done[T]], None]) -> Steps[T]:
    outcome: T = yield start
    return outcome


def ignore(_: object = None) -> None:
    pass
