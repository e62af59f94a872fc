"""Keeps this gateway's rules current, and its lease with them.

A lease runs from before it was asked for, and is taken up only after the log has been read to its end. So a
gateway whose lease began after a change has that change, and a lease that began before it is over within
`LEASE_SECONDS`. That is the longest that a writer waits. Acknowledgements only let it stop sooner.
"""

import asyncio
import logging
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import AbstractAsyncContextManager, AsyncExitStack, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import psycopg

from veilmq.cluster.locks import SharedLock
from veilmq.errors import Outdated, Refusal, StoreError
from veilmq.gate.lease import LAPSED, Lease
from veilmq.mqtt.codes import Reason
from veilmq.steps import Done
from veilmq.store.database import Revised, RuleChange
from veilmq.store.peers import LockKey, Peers
from veilmq.store.postgres import PostgresDatabase, describe
from veilmq.store.shared import change_log
from veilmq.store.shared.control_connection import APPLIED, ControlConnection
from veilmq.store.shared.gateways import Member

LEASE_SECONDS = 3.0
"""Every gateway relies on the others' being the same, so it is no setting."""
SURELY_LAPSED = LEASE_SECONDS * 1.02
"""Clocks do not run at quite the same rate."""
RENEW_SECONDS = 0.5
RECONNECT_SECONDS = 0.25
SILENCE_SECONDS = 8
START_SECONDS = 20
FLUSH, FLUSHED = "flush", "flushed"

_NOT_HERE = Refusal(Reason.UNSPECIFIED_ERROR, f"the change is stored, and holds everywhere, but {LAPSED}")

log = logging.getLogger("veilmq")


@dataclass(slots=True, eq=False)
class _Waiter:
    revision: int
    done: Done[Refusal | None]
    timer: asyncio.TimerHandle | None = None


class Follower(Peers):
    def __init__(self, database: PostgresDatabase, number: int, revision: int) -> None:
        super().__init__()
        self.number, self.run = number, database.run
        # Unlike the monotonic clock, this one goes on while the machine is suspended.
        clock = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
        self._news = asyncio.Event()
        self.lease = self._lease = Lease(partial(time.clock_gettime, clock), self._news.set)
        self._database = database
        self._applied = self._announced = revision
        self._everywhere = 0
        """The latest revision that every gateway with a lease is known to have."""
        self._renew_at = 0.0
        self._line: ControlConnection | None = None
        self._members: list[Member] = []
        self._sightings: dict[tuple[str | None, int], float] = {}
        """When each gateway was first seen at its present beat."""
        self._waiters: set[_Waiter] = set()
        self._flushes: dict[str, tuple[set[str | None], asyncio.Event]] = {}
        self._locks: list[SharedLock] = []
        self._tasks: set[asyncio.Task[None]] = set()
        self._loop = asyncio.get_running_loop()

    async def start(
        self,
        apply: Callable[[RuleChange, int], None],
        flush: Callable[[], Awaitable[None]],
        figures: Callable[[], str],
    ) -> None:
        self._apply, self._flush, self._figures = apply, flush, figures
        self._spawn(self._follow())
        deadline = self._lease.now() + START_SECONDS
        while not self._lease.holds():
            if self._lease.now() > deadline:
                raise StoreError(f"{self._database} stopped answering while this gateway was starting")
            if self.outdated.is_set():
                raise Outdated("the rules changed too much while this gateway was starting")
            await asyncio.sleep(0.005)

    async def close(self) -> None:
        self._lease.extend(0)
        self._database.sever()  # Or a cancelled query would wait for the server's answer.
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, *(lock.close() for lock in self._locks), return_exceptions=True)

    def lock(self, turn: LockKey) -> AbstractAsyncContextManager[None]:
        self._locks.append(lock := SharedLock(self._database, turn, self._catch_up))
        return lock

    def propagate(self, stored: Revised, done: Done[Refusal | None]) -> None:
        self._wait(_Waiter(stored[-1][1], done))

    async def flush_others(self) -> None:
        """One that does not answer has written them all the same by the deadline, or has no lease."""
        others = {one.run for one in self._members if one.live} - {self.run}
        if not others or not self._line:
            return
        ticket, all_done = secrets.token_hex(8), asyncio.Event()
        self._flushes[ticket] = others, all_done
        try:
            with suppress(psycopg.Error, TimeoutError):
                await self._line.notify(f"{FLUSH} {ticket} {self.run}")
                await asyncio.wait_for(all_done.wait(), SURELY_LAPSED)
        finally:
            del self._flushes[ticket]

    async def _catch_up(self, revision: int) -> None:
        """The others too. Whoever finds nothing left to change confirms that at once, so it has to hold."""
        if revision > self._everywhere:
            outcome: asyncio.Future[Refusal | None] = self._loop.create_future()
            self._wait(_Waiter(revision, outcome.set_result))
            if await asyncio.shield(outcome):
                raise Refusal(Reason.UNSPECIFIED_ERROR, f"nothing was changed, as {LAPSED}")

    def _wait(self, waiter: _Waiter) -> None:
        waiter.timer = self._loop.call_later(SURELY_LAPSED, self._end_wait, waiter)
        self._waiters.add(waiter)
        self._news.set()

    def _end_wait(self, waiter: _Waiter) -> None:
        self._waiters.remove(waiter)
        if waiter.timer:
            waiter.timer.cancel()
        if is_here := self._applied >= waiter.revision:
            self._everywhere = max(self._everywhere, waiter.revision)
        waiter.done(None if is_here else _NOT_HERE)

    async def _follow(self) -> None:
        is_failing = False
        while True:
            try:
                async with AsyncExitStack() as stack:
                    line = await self._connect(stack)
                    while True:
                        await self._round(line)
                        if is_failing and self._lease.holds():
                            log.info("the store answers again, and this gateway has caught up")
                            is_failing = False
                        await self._rest()
            except psycopg.Error as error:
                if not is_failing:
                    log.error("lost touch with the store, so deliveries will wait: %s", describe(error))
                is_failing, self._line, self._renew_at = True, None, 0
                self._database.sever()
                await asyncio.sleep(RECONNECT_SECONDS)
            except Exception as error:
                log.error("starting anew: %s", error, exc_info=not isinstance(error, Outdated))
                self._lease.extend(0)
                self.outdated.set()
                return

    async def _connect(self, stack: AsyncExitStack) -> ControlConnection:
        watchdog = self._loop.call_later(SILENCE_SECONDS, self._database.sever)
        try:
            stack.push_async_callback((ear := await ControlConnection.to(self._database)).close)
            stack.callback(self._spawn(self._hear(await ear.listen())).cancel)
            stack.push_async_callback((line := await ControlConnection.to(self._database)).close)
            await line.free_abandoned_locks()
        finally:
            watchdog.cancel()
        self._line, self._sightings = line, {}
        return line

    async def _rest(self) -> None:
        timer = self._loop.call_later(max(0, self._renew_at - self._lease.now()) + 0.002, self._news.set)
        await self._news.wait()
        timer.cancel()
        self._news.clear()

    async def _round(self, line: ControlConnection) -> None:
        watchdog = self._loop.call_later(SILENCE_SECONDS, self._database.sever)
        try:
            began = self._lease.now()
            renewing = began >= self._renew_at
            if renewing and not await line.renew(self._figures()):
                raise Outdated("this gateway was away for so long that it lost its place")
            asked = self._lease.wanted
            await self._apply_log(line)
            self._lease.checked(max(asked, self._applied))
            if renewing:
                self._renew_at = began + RENEW_SECONDS
                self._lease.extend(began + LEASE_SECONDS)
            if self._announced != self._applied:
                await line.announce(self._applied)
                self._announced = self._applied
            if renewing or self._waiters:
                self._members = await line.members()
                self._end_waits()
            if renewing:
                await self._evict_the_silent(line, began)
        finally:
            watchdog.cancel()

    async def _apply_log(self, line: ControlConnection) -> None:
        """In one turn of the loop, so that no transaction is ever half in force."""
        head, entries = await line.changes_after(self._applied)
        revised, reached = Revised(), self._applied
        for entry in entries:
            change = change_log.decode(entry.version, entry.kind, entry.record)
            if change and entry.previous == reached:
                revised.append((change, reached := entry.revision))
        if reached != head:
            raise Outdated(f"the log does not lead from revision {self._applied} to the store's, {head}")
        for change, revision in revised:
            self._apply(change, revision)
            self._applied = revision

    def _end_waits(self) -> None:
        """The members were read after the log, so none that took a lease before a change is missing."""
        others = (one.applied for one in self._members if one.live and one.number != self.number)
        self._everywhere = max(self._everywhere, min([self._applied, *others]))
        for waiter in sorted(self._waiters, key=lambda one: one.revision):
            if waiter.revision <= self._everywhere:
                self._end_wait(waiter)

    async def _evict_the_silent(self, line: ControlConnection, began: float) -> None:
        now, earlier = self._lease.now(), self._sightings
        live = [one for one in self._members if one.live]
        self._sightings = {(one.run, one.beat): earlier.get((one.run, one.beat), now) for one in live}
        for one in live:
            if began - self._sightings[one.run, one.beat] > SURELY_LAPSED:
                log.warning("the gateway %s has lost its lease", one.name)
                await line.evict(one)
        if len(live) < len(self._members):
            await line.free_abandoned_locks()

    async def _hear(self, notices: AsyncIterator[str]) -> None:
        with suppress(psycopg.Error):
            async for notice in notices:
                word, ticket, run = [*notice.split(), "", "", ""][:3]
                if word == FLUSH and run != self.run:
                    self._spawn(self._flush_for(ticket))
                elif word == FLUSHED and ticket in self._flushes:
                    awaited, all_done = self._flushes[ticket]
                    awaited.discard(run)
                    if not awaited:
                        all_done.set()
                elif word != APPLIED or self._waiters:
                    self._news.set()
        if self._line:  # With only this connection lost, every change would wait for a renewal.
            self._database.sever()

    async def _flush_for(self, ticket: str) -> None:
        with suppress(Refusal, psycopg.Error):
            await self._flush()
            if self._line:
                await self._line.notify(f"{FLUSHED} {ticket} {self.run}")

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task
