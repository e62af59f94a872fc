"""What this package and the routes need of the audit and its store."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from sqlalchemy import Connection

from veilmq.audit.chain import Draft

T = TypeVar("T")


class AuditedStore(Protocol):
    """Each raises `Refusal` if the store fails."""

    async def flush(self) -> None:
        """Returns once all deliveries so far are written."""

    async def read(self, work: Callable[[Connection], T]) -> T:
        """Off the event loop, and seeing one moment."""

    async def write(self, work: Callable[[Connection], T]) -> T:
        """For what is no rule, and that no gateway keeps in memory."""

    def note(self, connection: Connection, draft: Draft) -> None:
        """Adds an entry to the audit, from inside `write`."""

    async def scrub(self, texts: Sequence[bytes] | None) -> None:
        """Leaves no trace of deleted rows that held these, or with None of any."""
