"""What this package and the routes need of the audit and its store."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from sqlalchemy import Connection

T = TypeVar("T")


class Records(Protocol):
    """Each raises `Refusal` if the store fails."""

    async def flush(self) -> None:
        """Returns once all deliveries so far are written."""

    async def read(self, work: Callable[[Connection], T]) -> T:
        """Off the event loop, and seeing one moment."""

    async def scrub(self, texts: Sequence[bytes] | None) -> None:
        """Leaves no trace of deleted rows that held these, or with None of any."""
