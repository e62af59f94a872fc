"""Takes the counts of deliveries to the audit, and stops governed deliveries while it cannot."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, suppress
from functools import partial
from importlib.metadata import version
from math import inf
from typing import TypeVar

from sqlalchemy import Connection

from veilmq.audit.chain import Draft
from veilmq.audit.meter import Meter
from veilmq.audit.pruning import prune
from veilmq.audit.scribe import Made, Scribe
from veilmq.errors import StoreError
from veilmq.mqtt.codes import Reason, Refusal
from veilmq.policy.catalog import Basis
from veilmq.policy.consent import standing_for
from veilmq.policy.engine import Policy
from veilmq.policy.outcomes import Outcome, Tally
from veilmq.server.committer import Committer
from veilmq.server.peers import Peers
from veilmq.server.settings import Settings
from veilmq.store.database import Database, Reach

WRITE_SECONDS = 0.9
PATIENCE = 30
PRUNE_SECONDS = 3600
READERS_SECONDS = 60
FEW_RESERVATIONS = 50

T = TypeVar("T")

log = logging.getLogger("veilmq")


class Auditor:
    """It makes the committer too, since no change may be stored without its entry."""

    def __init__(
        self,
        stack: AsyncExitStack,
        settings: Settings,
        database: Database,
        policy: Policy,
        peers: Peers,
    ) -> None:
        self.tally, self.meter = Tally(), Meter()
        self._database = database
        self._policy = policy
        self._peers = peers
        self._retention_days = settings.audit_retention_days
        self._flushing = asyncio.Lock()
        self._counted_since = time.time()
        self.is_failing = False
        terms = settings.model_dump(include={"observe", "prohibit_ancestors", "require_stamp"})
        terms |= {
            "mode": policy.mode,
            "allow_without_reservation": policy.reservations.allow_without_reservation,
        }
        with database.writing() as connection:
            self._scribe = Scribe(connection, time.time(), peers.number)
            self._scribe.start(connection, time.time(), {"version": version("veilmq"), **terms})
        self.committer = Committer(database, peers.put_in_force, self._record_changes)
        stack.push_async_callback(self.committer.close)
        self._stall = asyncio.get_running_loop().call_later(PATIENCE, self._stop_deliveries)
        self._tasks = [asyncio.create_task(job()) for job in (self._keep_writing, self._keep_pruning)]
        stack.push_async_callback(self._close)

    async def flush(self) -> None:
        """Returns once all that has been counted so far is written. Raises `Refusal` if it cannot be."""
        await asyncio.gather(self.flush_own(), self._peers.flush_others())

    async def flush_own(self) -> None:
        await asyncio.shield(self._flush())

    def forget(self, subject: str) -> None:
        """Another gateway has erased the subject. Counts that were stuck here must not bring the id back."""
        self.tally.unname(subject, before=self._policy.subjects.get(subject).erased_at)
        self.committer.run(self._scribe.forget_flows)

    async def read(self, work: Callable[[Connection], T]) -> T:
        def read() -> T:
            with self._database.reading() as connection:
                return work(connection)

        try:
            return await asyncio.to_thread(read)
        except StoreError as error:
            raise Refusal(Reason.UNSPECIFIED_ERROR, f"the store cannot be read: {error}") from None

    async def write(self, work: Callable[[Connection], T]) -> T:
        try:
            return await self._write(work)
        except StoreError as error:
            raise Refusal(Reason.UNSPECIFIED_ERROR, f"the store failed: {error}") from None

    def note(self, connection: Connection, draft: Draft) -> None:
        self._scribe.enter(connection, draft, time.time())

    async def scrub(self, texts: Sequence[bytes] | None) -> None:
        cause, deadline = (
            "a report or a backup is still reading the database",
            time.monotonic() + READERS_SECONDS,
        )
        try:
            while time.monotonic() < deadline:
                if await self.committer.run(partial(self._database.scrub, texts)):
                    return
                await asyncio.sleep(0.2)
        except StoreError as error:
            cause = str(error)
        raise Refusal(Reason.UNSPECIFIED_ERROR, cause)

    async def _flush(self) -> None:
        async with self._flushing:
            counts, since, now = self.tally.take(), self._counted_since, time.time()
            try:
                if counts or self._scribe.is_due(now):
                    await self._write(
                        partial(
                            self._scribe.record_counts,
                            counts=counts,
                            since=since,
                            now=now,
                            ended_at=self._ended_at,
                        )
                    )
            except Exception as error:
                self.tally.put_back(counts)
                raise Refusal(Reason.UNSPECIFIED_ERROR, f"the audit cannot be written: {error}") from None
            self._counted_since = now
            self.meter.add(
                counts, since, now, by_first_level=len(self._policy.reservations) > FEW_RESERVATIONS
            )
            self._stall.cancel()
            self._stall = asyncio.get_running_loop().call_later(PATIENCE, self._stop_deliveries)
            if self.is_failing or self._policy.unrecorded:
                log.info("the audit is being written again")
            self.is_failing = self._policy.unrecorded = False

    def _ended_at(self, outcome: Outcome) -> float:
        """Or a delivery just before a withdrawal would be dated to the next write, which is after it."""
        verdict, _, purpose, name, revision, _, _ = outcome
        subjects = self._policy.subjects
        if not (subject := subjects.known.get(name or "")):
            return inf
        if subject.revision > revision:
            return max(one.at for one in subject.consents.values())
        standing = standing_for(subject.consents, purpose or "")
        if standing and standing.until and verdict.allowed and not verdict.observed:
            return standing.until if subjects.catalog.footing(purpose or "").basis is Basis.CONSENT else inf
        return inf

    def _record_changes(self, connection: Connection, made: list[Made]) -> None:
        self._scribe.record_changes(
            connection, made, self._policy.subjects.template_history.ever, time.time()
        )

    def _write(self, work: Callable[[Connection], T], reach: Reach = Reach.OWN) -> asyncio.Future[T]:
        def write() -> T:
            try:
                with self._database.writing(reach) as connection:
                    return work(connection)
            except Exception:
                self._scribe.forget_flows()
                raise

        return self.committer.run(write)

    def _stop_deliveries(self) -> None:
        """With no lease, messages wait in the broker. Withholding them after that would lose them."""
        lease = self._peers.lease
        if lease and (not lease.holds() or lease.now() - lease.since < PATIENCE):
            self._stall = asyncio.get_running_loop().call_later(PATIENCE, self._stop_deliveries)
            return
        log.error("the audit has not been written for %d seconds: governed messages are withheld", PATIENCE)
        self._policy.unrecorded = True

    async def _keep_writing(self) -> None:
        while True:
            await asyncio.sleep(
                min(max(self._counted_since + WRITE_SECONDS - time.time(), 0.1), WRITE_SECONDS)
            )
            try:
                if not self._peers.lease or self._peers.lease.holds():
                    await self.flush_own()
            except Refusal as refusal:
                if not self.is_failing:
                    log.error("%s", refusal.text)
                self.is_failing = True

    async def _keep_pruning(self) -> None:
        def step(connection: Connection) -> bool:
            return prune(connection, self._scribe, self._retention_days, time.time())

        while True:
            try:
                while await self._write(step, Reach.EVERYTHING):
                    await asyncio.sleep(WRITE_SECONDS)
            except StoreError as error:
                log.error("cannot prune the audit: %s", error)
            await asyncio.sleep(PRUNE_SECONDS)

    async def _close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks)
        with suppress(
            Refusal, StoreError
        ):  # The next start then records a crash, which is what it amounts to.
            await self.flush_own()
            await self._write(partial(self._scribe.stop, now=time.time()))
        self._stall.cancel()
