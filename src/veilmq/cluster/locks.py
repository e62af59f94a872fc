"""A lock across all gateways. Once it is acquired, its earlier holders' changes are in force everywhere."""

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
        self._local = asyncio.Lock()
        self._control: ControlConnection | None = None

    async def __aenter__(self) -> None:
        await self._local.acquire()
        try:
            await self._catch_up(await self._acquire())
        except BaseException:
            await self.close()
            self._local.release()
            raise

    async def __aexit__(self, *_: object) -> None:
        control = self._control
        try:
            if control:
                self._database.turns.discard(control.proof)
                await control.end_turn(self._key)
        except psycopg.Error:
            await self.close()
        finally:
            self._local.release()

    async def close(self) -> None:
        control, self._control = self._control, None
        if control:
            self._database.turns.discard(control.proof)
            await control.close()

    async def _acquire(self) -> int:
        may_be_stale = self._control is not None
        try:
            self._control = control = self._control or await ControlConnection.to(self._database)
            revision = await control.take_turn(self._key)
        except psycopg.Error as error:
            await self.close()
            if may_be_stale:
                return await self._acquire()
            text = f"nothing was changed, as the store failed: {describe(error)}"
            raise Refusal(Reason.UNSPECIFIED_ERROR, text) from None
        self._database.turns.add(control.proof)
        return revision
