"""`ControlConnection` is a gateway's long-lived async connection to PostgreSQL, in autocommit mode."""

import secrets
from collections.abc import AsyncIterator
from typing import Any, NamedTuple, Self

import psycopg

from veilmq.store.postgres import CHANNEL, SESSION_SETTINGS, PostgresDatabase
from veilmq.store.shared.advisory_locks import EVERYTHING_LOCK, FREE_ABANDONED, LOCK_SPACE, RULES_LOCK
from veilmq.store.shared.gateways import Member

APPLIED = "applied"


class Entry(NamedTuple):
    """One change in the log."""

    revision: int
    previous: int
    version: int
    kind: str
    record: bytes


_REVISION = "SELECT coalesce(max(value::text::bigint), 0) AS head FROM variables WHERE name = 'revision'"
_RENEW = """
    UPDATE gateways SET beat = beat + 1, live = true, seen_at = extract(epoch FROM now()), figures = %s
    WHERE run = %s
"""
_CHANGES = f"""
    SELECT head, revision, previous, version, kind, record
    FROM ({_REVISION}) AS present LEFT JOIN change_log ON revision > %s ORDER BY revision
"""
# If this is lost in a crash, a writer only waits for longer. So it need not wait for the disk.
_ANNOUNCE = f"""
    UPDATE gateways SET applied = %s WHERE run = %s
    RETURNING set_config('synchronous_commit', 'off', true), pg_notify('{CHANNEL}', '{APPLIED}')
"""


class ControlConnection:
    def __init__(self, connection: psycopg.AsyncConnection[Any], run: str) -> None:
        self.proof = secrets.randbits(62)
        """The key of a lock that this connection keeps once taken, so that others can tell it is alive."""
        self.close = connection.close
        self._connection = connection
        self._execute = connection.execute
        self._run = run

    @classmethod
    async def to(cls, database: PostgresDatabase) -> Self:
        connection = await psycopg.AsyncConnection.connect(autocommit=True, **database.parameters)
        database.watch(connection)
        try:
            await connection.execute(SESSION_SETTINGS)
        except BaseException:
            await connection.close()
            raise
        return cls(connection, database.run)

    async def listen(self) -> AsyncIterator[str]:
        await self._execute(f"LISTEN {CHANNEL}")
        return (notice.payload async for notice in self._connection.notifies())

    async def notify(self, text: str) -> None:
        await self._execute("SELECT pg_notify(%s, %s)", (CHANNEL, text))

    async def renew(self, figures: str) -> bool:
        """Renews the lease. Returns False if this gateway's number has been given to another."""
        return bool((await self._execute(_RENEW, (figures, self._run))).rowcount)

    async def changes_after(self, revision: int) -> tuple[int, list[Entry]]:
        """Returns the store's present revision, and the logged changes after `revision`."""
        found = await (await self._execute(_CHANGES, (revision,), binary=True)).fetchall()
        head, *_ = found[0]
        return head, [Entry(number, *rest) for _, number, *rest in found if number is not None]

    async def announce(self, applied: int) -> None:
        await self._execute(_ANNOUNCE, (applied, self._run))

    async def members(self) -> list[Member]:
        columns = ", ".join(Member._fields)
        cursor = await self._execute(f"SELECT {columns} FROM gateways WHERE run IS NOT NULL")
        return [Member(*row) for row in await cursor.fetchall()]

    async def evict(self, member: Member) -> None:
        await self._execute(
            "UPDATE gateways SET live = false WHERE run = %s AND beat = %s", (member.run, member.beat)
        )

    async def free_abandoned_locks(self) -> None:
        await self._execute(FREE_ABANDONED, (self._run,))

    async def acquire_lock(self, key: int) -> int:
        """Waits for the lock, and for any write that its last holder began. Returns the store's revision."""
        barrier = ", ".join(
            f"pg_advisory_xact_lock_shared({LOCK_SPACE}, {one})" for one in (EVERYTHING_LOCK, RULES_LOCK)
        )
        locks = f"pg_advisory_lock({self.proof}), pg_advisory_lock({LOCK_SPACE}, {key})"
        cursor = await self._execute(f"SELECT {locks}; SELECT {barrier}; {_REVISION}", prepare=False)
        cursor.nextset()
        cursor.nextset()
        return int((await cursor.fetchall())[0][0])

    async def release_lock(self, key: int) -> None:
        await self._execute(f"SELECT pg_advisory_unlock({LOCK_SPACE}, {key})")
