"""Compares the server's time with the system's or the store's clock, saves it, and reports jumps."""

import asyncio
import logging
from contextlib import AsyncExitStack, suppress
from functools import partial

from msgspec.structs import replace
from sqlalchemy import Connection

from veilmq.audit.chain import Draft
from veilmq.audit.service import AuditedStore
from veilmq.clock.guarded import LoopClock, Sources
from veilmq.errors import Refusal, StoreError
from veilmq.store.database import Database, LockScope
from veilmq.store.tables import clock as stored
from veilmq.timekeeping import DAY, TOLERANCE, Reading

SOURCES = Sources()
LOOK_SECONDS = 1.0
WRITE_SECONDS = 10.0
MARGIN = 2 * WRITE_SECONDS
SLOWEST_POLL = 1.0
"""A slower answer from the store is ignored, since it could be mistaken for a jump of the clock."""
MAX_UNRECORDED = 100
JUMPED = "clock.jumped"

log = logging.getLogger("veilmq")


class Timekeeper:
    """Keeps the guarded clock up to date. Gateways that share a store all follow the store's clock."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._sources = SOURCES
        self._unrecorded: list[Draft] = []
        self._is_due = asyncio.Event()
        self._own_lead = 0.0
        """How far this machine's clock is ahead of a shared store's."""
        with database.reading() as connection:
            last, self._acceptances = stored.read_or_infer(connection), stored.acceptances(connection)
            system = database.own_time(connection) or self._sources.system()
        last = last or Reading(steady=system, time=system)
        self.clock = LoopClock(reading := last.resumed(system), self._sources)
        database.known_time = lambda: self.clock.reading().time
        self._report_change(last, reading)
        if self.notice and not self._unrecorded:
            log.warning("%s", self.notice)
        with suppress(StoreError), database.writing(LockScope.OWN) as connection:  # The disk may be full.
            stored.write(connection, replace(reading, margin=MARGIN))

    def start(self, stack: AsyncExitStack, store: AuditedStore) -> None:
        stack.push_async_callback(self._write, store, MARGIN if self._database.has_own_clock else 0)
        for job in self._keep_polling(), self._keep_writing(store):
            stack.push_async_callback(_stop, asyncio.create_task(job))

    @property
    def notice(self) -> str:
        """A warning about the clock for the operator, or empty."""
        reading = self.clock.reading()
        whose = "the store's clock" if self._database.has_own_clock else "the system's clock"
        if reading.behind_since is not None:
            return (
                f"{whose} is {_span(reading.lag)} behind, so the server goes by its own time. "
                "Set the clock, or if it is right, run `veilmq clock accept`"
            )
        if reading.doubted:
            return (
                f"{whose} has skipped {_span(reading.doubted)}, so what ends by a date is withheld, and not "
                "yet deleted. Set it, or if it is right, wait or run `veilmq clock accept`"
            )
        if self._own_lead > TOLERANCE:
            return (
                f"this machine's clock is {_span(self._own_lead)} ahead of the store's, so what ends by a "
                "date is withheld early. Set the one that is wrong"
            )
        return ""

    async def _keep_polling(self) -> None:
        while True:
            await asyncio.sleep(LOOK_SECONDS)
            with suppress(StoreError):  # The audit logs a store failure.
                self._update(*await asyncio.to_thread(self._poll))

    def _poll(self) -> tuple[float, float, int, Reading | None]:
        with self._database.reading() as connection:
            acceptances, shared = stored.acceptances(connection), stored.read(connection)
            began = self._sources.monotonic()
            system = self._database.own_time(connection) or self._sources.system()
            taken_at = self._sources.monotonic()
        if taken_at - began > SLOWEST_POLL:
            raise StoreError("it was slow to tell the time")
        return system, taken_at, acceptances, shared

    def _update(self, system: float, taken_at: float, acceptances: int, shared: Reading | None) -> None:
        before = self.clock.reading(taken_at)
        reading = before.accepting(system) if acceptances != self._acceptances else before.seeing(system)
        if shared and shared.steady > reading.steady + TOLERANCE:  # Another gateway has counted downtime.
            reading = replace(reading, steady=shared.steady)
        if acceptances != self._acceptances:
            self._is_due.set()
        self._acceptances, was_ahead = acceptances, self._own_lead > TOLERANCE
        self.clock.set(reading, taken_at)
        self._report_change(before, reading)
        if self._database.has_own_clock:
            self._own_lead = self._sources.system() - self.clock.reading().time
            if self._own_lead > TOLERANCE and not was_ahead:
                self._report("ahead of the store", self._own_lead)

    def _report_change(self, before: Reading, after: Reading) -> None:
        if after.time < before.time - TOLERANCE:
            self._report("corrected", before.time - after.time)
        elif after.jumps and (not before.jumps or after.jumps[-1].at != before.jumps[-1].at):
            self._report("ahead", after.jumps[-1].seconds)
        elif after.behind_since is not None and before.behind_since is None:
            self._report("behind", after.lag)
        elif after.behind_since is None and before.behind_since is not None:
            self._report("corrected", before.lag)

    def _report(self, how: str, seconds: float) -> None:
        log.warning("%s", self.notice or f"the clock has been corrected by {_span(seconds)}")
        if len(self._unrecorded) < MAX_UNRECORDED:
            self._unrecorded.append(Draft(JUMPED, {"clock": how, "seconds": round(seconds)}))
        self._is_due.set()

    async def _keep_writing(self, store: AuditedStore) -> None:
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(WRITE_SECONDS):
                    await self._is_due.wait()
            self._is_due.clear()
            await self._write(store, MARGIN)

    async def _write(self, store: AuditedStore, margin: float) -> None:
        drafts, self._unrecorded = self._unrecorded, []
        try:
            await store.write(partial(self._save, store, drafts, margin))
        except Refusal:
            self._unrecorded[:0] = drafts

    def _save(self, store: AuditedStore, drafts: list[Draft], margin: float, connection: Connection) -> None:
        stored.write(connection, replace(self.clock.reading(), margin=margin))
        for draft in drafts:
            store.note(connection, draft)


async def _stop(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.wait([task])


def _span(seconds: float) -> str:
    if seconds >= 2 * DAY:
        return f"{seconds / DAY:.0f} days"
    return f"{seconds / 3600:.0f} hours" if seconds >= 7200 else f"{seconds / 60:.0f} min"
