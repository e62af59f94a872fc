"""Applies the shared change log to this gateway, and renews its lease.

A lease counts from before it was requested, and takes effect only after the log has been read to its end. So
a gateway whose lease began after a change has that change, and a lease that began before it expires within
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

from veilmq.cluster.questions import ANSWERED, ASK, PIECE, Questions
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
"""All gateways must use the same lease time, so it is not a setting."""
SURELY_LAPSED = LEASE_SECONDS * 1.02
"""Any lease has expired after this long, even if clocks run at slightly different rates."""
RENEW_SECONDS = 0.5
RECONNECT_SECONDS = 0.25
SILENCE_SECONDS = 8
START_SECONDS = 20
FLUSH, FLUSHED = "flush", "flushed"

_NOT_APPLIED_HERE = Refusal(
    Reason.UNSPECIFIED_ERROR, f"the change is stored, and holds everywhere, but {LAPSED}"
)

log = logging.getLogger("veilmq")


class SharedLock:
    """A lock across all gateways. Once it is acquired, its earlier holders' changes hold everywhere."""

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
                self._database.lock_proofs.discard(control.proof)
                await control.release_lock(self._key)
        except psycopg.Error:
            await self.close()
        finally:
            self._local.release()

    async def close(self) -> None:
        control, self._control = self._control, None
        if control:
            self._database.lock_proofs.discard(control.proof)
            await control.close()

    async def _acquire(self) -> int:
        may_be_stale = self._control is not None
        try:
            self._control = control = self._control or await ControlConnection.to(self._database)
            revision = await control.acquire_lock(self._key)
        except psycopg.Error as error:
            await self.close()
            if may_be_stale:
                return await self._acquire()
            text = f"nothing was changed, as the store failed: {describe(error)}"
            raise Refusal(Reason.UNSPECIFIED_ERROR, text) from None
        self._database.lock_proofs.add(control.proof)
        return revision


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
        self._wakeup = asyncio.Event()
        self.lease = self._lease = Lease(partial(time.clock_gettime, clock), self._wakeup.set)
        self._database = database
        self._applied = self._announced = revision
        self._propagated = 0
        """The latest revision that every gateway with a lease is known to have."""
        self._renew_at = 0.0
        self._control: ControlConnection | None = None
        self._members: list[Member] = []
        self._first_seen: dict[tuple[str | None, int], float] = {}
        """When each gateway's current heartbeat was first seen."""
        self._waiters: set[_Waiter] = set()
        self._flushes: dict[str, tuple[set[str | None], asyncio.Event]] = {}
        self._questions = Questions(self.run)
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
        self._database.abort_connections()  # Otherwise a cancelled query would wait for the server's answer.
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, *(lock.close() for lock in self._locks), return_exceptions=True)

    def lock(self, turn: LockKey) -> AbstractAsyncContextManager[None]:
        self._locks.append(lock := SharedLock(self._database, turn, self._catch_up))
        return lock

    def propagate(self, stored: Revised, done: Done[Refusal | None]) -> None:
        _, revision = stored[-1]
        self._wait(_Waiter(revision, done))

    async def flush_others(self) -> None:
        """Ask the other gateways to write their audit counts, and wait for them.

        One that does not answer has written them anyway by the timeout, or has no lease.
        """
        others = {one.run for one in self._members if one.live} - {self.run}
        if not others or not self._control:
            return
        ticket, all_done = secrets.token_hex(8), asyncio.Event()
        self._flushes[ticket] = others, all_done
        try:
            with suppress(psycopg.Error, TimeoutError):
                await self._control.notify(f"{FLUSH} {ticket} {self.run}")
                await asyncio.wait_for(all_done.wait(), SURELY_LAPSED)
        finally:
            del self._flushes[ticket]

    async def ask(self, question: bytes) -> tuple[list[bytes], bool]:
        others = {one.run for one in self._members if one.live and one.run} - {self.run}
        if not others or not self._control:
            return [], not others
        return await self._questions.ask(self._control.notify, others, question)

    async def _catch_up(self, revision: int) -> None:
        """Wait until every gateway has this revision.

        A lock holder that finds nothing to change confirms at once, so earlier changes must be in force.
        """
        if revision > self._propagated:
            outcome: asyncio.Future[Refusal | None] = self._loop.create_future()
            self._wait(_Waiter(revision, outcome.set_result))
            if await asyncio.shield(outcome):
                raise Refusal(Reason.UNSPECIFIED_ERROR, f"nothing was changed, as {LAPSED}")

    def _wait(self, waiter: _Waiter) -> None:
        waiter.timer = self._loop.call_later(SURELY_LAPSED, self._end_wait, waiter)
        self._waiters.add(waiter)
        self._wakeup.set()

    def _end_wait(self, waiter: _Waiter) -> None:
        self._waiters.remove(waiter)
        if waiter.timer:
            waiter.timer.cancel()
        if is_here := self._applied >= waiter.revision:
            self._propagated = max(self._propagated, waiter.revision)
        waiter.done(None if is_here else _NOT_APPLIED_HERE)

    async def _follow(self) -> None:
        is_failing = False
        while True:
            try:
                async with AsyncExitStack() as stack:
                    control = await self._connect(stack)
                    while True:
                        await self._sync(control)
                        if is_failing and self._lease.holds():
                            log.info("the store answers again, and this gateway has caught up")
                            is_failing = False
                        await self._sleep()
            except psycopg.Error as error:
                if not is_failing:
                    log.error("lost touch with the store, so deliveries will wait: %s", describe(error))
                is_failing = True
                self._control, self._renew_at = None, 0
                self._database.abort_connections()
                await asyncio.sleep(RECONNECT_SECONDS)
            except Exception as error:
                log.error("starting anew: %s", error, exc_info=not isinstance(error, Outdated))
                self._lease.extend(0)
                self.outdated.set()
                return

    async def _connect(self, stack: AsyncExitStack) -> ControlConnection:
        watchdog = self._loop.call_later(SILENCE_SECONDS, self._database.abort_connections)
        try:
            stack.push_async_callback((listening := await ControlConnection.to(self._database)).close)
            stack.callback(self._spawn(self._handle_notifications(await listening.listen())).cancel)
            stack.push_async_callback((control := await ControlConnection.to(self._database)).close)
            await control.free_abandoned_locks()
        finally:
            watchdog.cancel()
        self._control, self._first_seen = control, {}
        return control

    async def _sleep(self) -> None:
        timer = self._loop.call_later(max(0, self._renew_at - self._lease.now()) + 0.002, self._wakeup.set)
        await self._wakeup.wait()
        timer.cancel()
        self._wakeup.clear()

    async def _sync(self, control: ControlConnection) -> None:
        watchdog = self._loop.call_later(SILENCE_SECONDS, self._database.abort_connections)
        try:
            began = self._lease.now()
            renewing = began >= self._renew_at
            if renewing and not await control.renew(self._figures()):
                raise Outdated("this gateway was away for so long that it lost its place")
            asked = self._lease.wanted
            await self._apply_log(control)
            self._lease.checked(max(asked, self._applied))
            if renewing:
                self._renew_at = began + RENEW_SECONDS
                self._lease.extend(began + LEASE_SECONDS)
            if self._announced != self._applied:
                await control.announce(self._applied)
                self._announced = self._applied
            if renewing or self._waiters:
                self._members = await control.members()
                self._end_waits()
            if renewing:
                await self._evict_expired(control, began)
        finally:
            watchdog.cancel()

    async def _apply_log(self, control: ControlConnection) -> None:
        """Apply new log entries with no await between them, so that no transaction is half in force."""
        head, entries = await control.changes_after(self._applied)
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
        """Release the waiters whose revision every gateway has.

        The members were read after the log, so none that took a lease before a change is missing.
        """
        others = (one.applied for one in self._members if one.live and one.number != self.number)
        self._propagated = max(self._propagated, min([self._applied, *others]))
        for waiter in sorted(self._waiters, key=lambda one: one.revision):
            if waiter.revision <= self._propagated:
                self._end_wait(waiter)

    async def _evict_expired(self, control: ControlConnection, began: float) -> None:
        now, earlier = self._lease.now(), self._first_seen
        live = [one for one in self._members if one.live]
        self._first_seen = {(one.run, one.beat): earlier.get((one.run, one.beat), now) for one in live}
        for one in live:
            if began - self._first_seen[one.run, one.beat] > SURELY_LAPSED:
                log.warning("the gateway %s has lost its lease", one.name)
                await control.evict(one)
        if len(live) < len(self._members):
            await control.free_abandoned_locks()

    async def _handle_notifications(self, notices: AsyncIterator[str]) -> None:
        with suppress(psycopg.Error):
            async for notice in notices:
                word, ticket, run, text = [*notice.split(), "", "", "", ""][:4]
                if word in (PIECE, ANSWERED):
                    self._questions.hear(word, ticket, run, text)
                elif word == ASK:
                    if run != self.run and self._control and self.answer:
                        self._spawn(self._questions.answer(self._control.notify, ticket, text, self.answer))
                elif word == FLUSH and run != self.run:
                    self._spawn(self._flush_for(ticket))
                elif word == FLUSHED and ticket in self._flushes:
                    awaited, all_done = self._flushes[ticket]
                    awaited.discard(run)
                    if not awaited:
                        all_done.set()
                elif word != APPLIED or self._waiters:
                    self._wakeup.set()
        if self._control:  # With only this connection lost, every change would wait for a renewal.
            self._database.abort_connections()

    async def _flush_for(self, ticket: str) -> None:
        with suppress(Refusal, psycopg.Error):
            await self._flush()
            if self._control:
                await self._control.notify(f"{FLUSHED} {ticket} {self.run}")

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)
        return task
