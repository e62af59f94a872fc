"""A lock over all gateways. By the time one gets it, what its earlier holders changed holds everywhere."""

import asyncio
from collections.abc import Awaitable, Callable

import psycopg

from veilmq.errors import Refusal
from veilmq.mqtt.codes import Reason
from veilmq.store.postgres import PostgresDatabase, describe
from veilmq.store.shared.control_connection import ControlConnection


class SharedLock:
    def __init__(
        self, database: PostgresDatabase, key: int, catch_up: Callable[[int], Awaitable[None]]
    ) -> None:
        self._database = database
        self._key = int(key)
        self._catch_up = catch_up
        self._here = asyncio.Lock()
        self._line: ControlConnection | None = None

    async def __aenter__(self) -> None:
        await self._here.acquire()
        try:
            await self._catch_up(await self._take())
        except BaseException:
            await self.close()
            self._here.release()
            raise

    async def __aexit__(self, *_: object) -> None:
        line = self._line
        try:
            if line:
                self._database.turns.discard(line.proof)
                await line.end_turn(self._key)
        except psycopg.Error:
            await self.close()
        finally:
            self._here.release()

    async def close(self) -> None:
        line, self._line = self._line, None
        if line:
            self._database.turns.discard(line.proof)
            await line.close()

    async def _take(self) -> int:
        may_be_stale = self._line is not None
        try:
            self._line = line = self._line or await ControlConnection.to(self._database)
            revision = await line.take_turn(self._key)
        except psycopg.Error as error:
            await self.close()
            if may_be_stale:
                return await self._take()
            text = f"nothing was changed, as the store failed: {describe(error)}"
            raise Refusal(Reason.UNSPECIFIED_ERROR, text) from None
        self._database.turns.add(line.proof)
        return revision
