"""Looks up sessions in a shared store, and deletes those that have expired."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from sqlalchemy import Connection

from veilmq.errors import Refusal, StoreError
from veilmq.mqtt.codes import Reason
from veilmq.sessions.model import Found, Session
from veilmq.sessions.shared import SharedSessionRegistry
from veilmq.steps import Done
from veilmq.store.database import Database, LockScope
from veilmq.store.shared import claims
from veilmq.store.tables import sessions

MAX_BATCH = 500
SWEEP_SECONDS = 60

T = TypeVar("T")

log = logging.getLogger("veilmq")


class StoredSessions:
    def __init__(self, database: Database, run: str) -> None:
        self._database = database
        self._run = run
        self._lookups: list[tuple[str, Done[Found | Refusal]]] = []
        self._task: asyncio.Task[None] | None = None

    def find(self, client_id: str, done: Done[Found | Refusal]) -> None:
        self._lookups.append((client_id, done))
        self._task = self._task or asyncio.create_task(self._answer())

    async def naming(self, text: str) -> list[Session]:
        """Return the sessions with this text in their client id or in a subscription."""
        return await self._in_thread(lambda one: sessions.read(one, claims.ids_naming(one, text)))

    async def stored(self, client_id: str) -> Session | None:
        return next(iter(await self._in_thread(lambda one: sessions.read(one, [client_id]))), None)

    async def erase(self, subject: str, is_doomed: Callable[[str], bool], *, with_session: bool) -> None:
        await self._in_thread(
            lambda one: claims.erase(one, subject, is_doomed, with_session=with_session), LockScope.EVERYTHING
        )

    async def keep_sweeping(self, shared: SharedSessionRegistry, now: Callable[[], float]) -> None:
        while True:
            with suppress(Refusal):  # The follower logs an outage.
                shared.in_store = await self._in_thread(lambda one: claims.sweep(one, now()), LockScope.OWN)
            await asyncio.sleep(SWEEP_SECONDS)

    async def _answer(self) -> None:
        try:
            while self._lookups:
                batch, self._lookups = self._lookups[:MAX_BATCH], self._lookups[MAX_BATCH:]
                found = await self._look_up({client_id for client_id, _ in batch})
                for client_id, done in batch:
                    done(found if isinstance(found, Refusal) else found[client_id])
        finally:
            self._task = None

    async def _look_up(self, client_ids: set[str]) -> dict[str, Found] | Refusal:
        try:
            return await self._in_thread(lambda one: claims.find(one, client_ids, self._run))
        except Refusal:  # The client is not told the store's error.
            return Refusal(Reason.SERVER_UNAVAILABLE, "the store does not answer")

    async def _in_thread(self, work: Callable[[Connection], T], writing: LockScope | None = None) -> T:
        def run() -> T:
            with self._database.writing(writing) if writing else self._database.reading() as connection:
                return work(connection)

        try:
            return await asyncio.to_thread(run)
        except StoreError as error:
            raise Refusal(Reason.UNSPECIFIED_ERROR, f"the store failed: {error}") from None
