"""`AuditedStore` is the interface to the database and the audit that admin actions and routes use."""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from sqlalchemy import Connection

from veilmq.audit.chain import Draft

T = TypeVar("T")


class AuditedStore(Protocol):
    """Access to the database and the audit. Each method raises `Refusal` if the store fails."""

    async def flush(self) -> None:
        """Returns once all deliveries so far are written."""

    async def read(self, work: Callable[[Connection], T]) -> T:
        """Runs `work` on another thread, in a transaction that sees one snapshot."""

    async def write(self, work: Callable[[Connection], T]) -> T:
        """Runs `work` in a write transaction. Rule changes go through the committer instead."""

    def note(self, connection: Connection, draft: Draft) -> None:
        """Adds an entry to the audit, from inside `write`."""

    async def scrub(self, texts: Sequence[bytes] | None) -> None:
        """Overwrites what deleted rows left on disk, if it holds one of these texts or `texts` is None."""
