"""`Auditor` writes delivery counts to the audit, and pauses governed deliveries while that fails."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, suppress
from functools import partial
from importlib.metadata import version
from math import inf
from typing import Protocol, TypeVar

from sqlalchemy import Connection

from veilmq.audit import events, keys
from veilmq.audit.chain import Draft
from veilmq.audit.meter import Meter
from veilmq.audit.pruning import prune
from veilmq.audit.writer import AuditWriter
from veilmq.config.settings import Settings
from veilmq.errors import Refusal, StoreError, Unwritable
from veilmq.mqtt.codes import Reason
from veilmq.policy.consent.states import state_for
from veilmq.policy.engine import Policy
from veilmq.policy.outcomes import Outcome, Tally
from veilmq.policy.purposes.catalog import Basis
from veilmq.store.committer import SERVER, CommittedChange, Committer
from veilmq.store.database import Database, LockScope
from veilmq.store.peers import Peers
from veilmq.store.shared import gateways
from veilmq.store.tables import pseudonyms

T = TypeVar("T")


class AuditedStore(Protocol):
    """Access to the database and the audit. Each method raises `Refusal` if the store fails."""

    signer: keys.Signer

    async def prepare_export(self, by: str) -> None:
        """Puts all deliveries so far into the chains, and records who exports them."""

    async def rotate_key(self, by: str) -> str:
        """Replaces the signing key, and returns the new public key in hex."""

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


WRITE_SECONDS = 0.9
TIMEOUT = 30
"""Seconds for which counts may fail to be written before governed deliveries wait."""
BUSY_SHARE = 0.005
"""A thread that computes for less than this part of the time is waiting for its disk or its server."""
PRUNE_SECONDS = 3600
FEW_RESERVATIONS = 50


log = logging.getLogger("veilmq")


class Auditor:
    """It builds the committer, so that no change is stored without its entry, and is an `AuditedStore`."""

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
        self._counted_since = policy.steady_time()
        self.is_failing = False
        self._failing_seconds = 0.0
        terms = settings.model_dump(include={"observe", "prohibit_ancestors", "require_stamp"})
        terms["mode"] = policy.mode
        terms["allow_without_reservation"] = policy.reservations.allow_without_reservation
        self.signer = keys.Signer(settings.audit_key_file)
        with database.reading() as connection:
            has_key = bool(keys.history(connection))
        with database.reading() if has_key else database.writing() as connection:
            self._writer = AuditWriter(connection, policy.time_of_day(), peers.number, self.signer)
        self._start_entry: Callable[[Connection], None] | None = partial(
            self._writer.start, now=policy.time_of_day(), settings={"version": version("veilmq"), **terms}
        )
        """Writes the `server.started` entry, which must come first. It is None once that is done."""
        try:
            self._write_start_entry()
            self._move_key_out()
        except Unwritable as error:
            log.error("the audit cannot be written (%s): governed messages wait until there is room", error)
            self.is_failing = policy.unrecorded = True
        self.committer = Committer(
            database,
            peers.propagate,
            self._record_changes,
            self._write_start_entry,
            self._writer.forget_flows,
        )
        self.read = self.committer.read
        self.write = self.committer.write
        self.scrub = self.committer.scrub
        stack.push_async_callback(self.committer.close)
        jobs = self._keep_writing, self._keep_watching, self._keep_pruning
        self._tasks = [asyncio.create_task(job()) for job in jobs]
        stack.push_async_callback(self._close)

    def problems(self) -> list[str]:
        """Returns problems for the status page. That is public, so they name no path or address."""
        if not self.is_failing:
            return []
        effect = "governed messages wait" if self._policy.unrecorded else "governed messages will soon wait"
        if self._policy.observing:
            effect = "deliveries are not recorded"
        return [f"the audit cannot be written, so {effect}: check the store, and the room on its disk"]

    async def flush(self) -> None:
        """Returns once all that has been counted so far is written. Raises `Refusal` if it cannot be."""
        await asyncio.gather(self.flush_own(), self._peers.flush_others())

    async def flush_own(self) -> None:
        await asyncio.shield(self._flush())

    def forget(self, subject: str) -> None:
        """Another gateway has erased the subject. Counts that were stuck here must not bring the id back."""
        self.tally.remove_subject(subject, before=self._policy.subjects.get(subject).erased_at)
        self.committer.run(self._writer.forget_flows)

    def note(self, connection: Connection, draft: Draft) -> None:
        self._writer.enter(connection, draft, self._policy.time_of_day())

    async def prepare_export(self, by: str) -> None:
        await self.flush()
        await self._write_everywhere(self._writer.prepare_export, by)

    async def rotate_key(self, by: str) -> str:
        was_stored = await self.read(keys.stored_key)
        public = await self._write_everywhere(self._writer.rotate_key, by)
        if was_stored:
            with suppress(Refusal):  # It is marked as due, so the next start does it.
                await self.scrub(None)
        return public

    async def _write_everywhere(self, work: Callable[[Connection, str, float], T], by: str) -> T:
        now = self._policy.time_of_day
        try:
            return await self.committer.transact(lambda one: work(one, by, now()), LockScope.EVERYTHING)
        except StoreError as error:
            raise Refusal(Reason.UNSPECIFIED_ERROR, f"the audit cannot be written: {error}") from None

    def _move_key_out(self) -> None:
        """Replaces a key in the store with the file's. Earlier backups hold the old one, so it is retired."""
        with self._database.reading() as connection:
            if not self.signer.file or not keys.stored_key(connection):
                return
            others = [
                one for one in gateways.read(connection) if one.live and one.number != self._peers.number
            ]
        if others:  # They may not have the file yet.
            self.signer.next_key()
            log.warning(
                "the audit's key is still in the store: run `veilmq audit rotate-key` to use the file's"
            )
            return
        with self._database.writing(LockScope.EVERYTHING) as connection:
            self._writer.rotate_key(connection, SERVER, self._policy.time_of_day())
        self._database.scrub(None)
        log.info("the audit is now signed with the key in %s", self.signer.file)

    async def _flush(self) -> None:
        async with self._flushing:
            counts, steady, now = self.tally.take(), self._policy.steady_time(), self._policy.time_of_day()
            since = now - (steady - self._counted_since)  # No count may span a jump of the clock.
            issued = self._policy.subjects.pseudonyms.take_issued()

            def write(connection: Connection) -> None:
                pseudonyms.record(connection, issued, now)
                self._writer.record_counts(connection, counts, since, now, self._ended_at)

            try:
                if counts or issued or self._start_entry or self._writer.is_due(now):
                    await self.committer.transact(write)
            except Exception as error:
                self.tally.put_back(counts)
                self._policy.subjects.pseudonyms.issued.update(issued)
                raise Refusal(Reason.UNSPECIFIED_ERROR, f"the audit cannot be written: {error}") from None
            is_crowded = len(self._policy.reservations) > FEW_RESERVATIONS
            self.meter.add(counts, self._counted_since, steady, by_first_level=is_crowded)
            self._counted_since, self._failing_seconds = steady, 0.0
            if self.is_failing:
                log.info("the audit is being written again")
            self.is_failing = self._policy.unrecorded = False

    def _ended_at(self, outcome: Outcome) -> float:
        """Returns the latest time at which the outcome can have occurred, such as that of a withdrawal."""
        verdict, _, purpose, name, revision, _, _ = outcome
        subjects = self._policy.subjects
        if not (subject := subjects.known.get(name or "")):
            return inf
        if subject.revision > revision:
            return max(one.at for one in subject.consents.values())
        state = state_for(subject.consents, purpose or "")
        if state and state.until and verdict.allowed and not verdict.observed:
            basis = subjects.catalog.effective_basis(purpose or "").basis
            return state.until if basis is Basis.CONSENT else inf
        return inf

    def _record_changes(self, connection: Connection, made: list[CommittedChange]) -> None:
        templates = self._policy.subjects.template_history.ever
        users = self._policy.directory.accounts
        self._writer.record_changes(connection, made, templates, self._policy.time_of_day(), users)
        events.record(connection, made, self._policy)

    def _write_start_entry(self) -> None:
        if self._start_entry:
            with self._database.writing() as connection:
                self._start_entry(connection)
            self._start_entry = None

    async def _keep_watching(self) -> None:
        """Stops governed deliveries once writes have failed or hung for `TIMEOUT` seconds.

        It counts its own rounds and reads no clock, so a pause of the process counts as one round.
        A write that waits behind other work, such as an import, has neither failed nor hung.
        """
        while True:
            computed = self.committer.cpu_seconds()
            await asyncio.sleep(WRITE_SECONDS)
            is_busy = self.committer.cpu_seconds() - computed > BUSY_SHARE * WRITE_SECONDS
            if self._peers.lease and not self._peers.lease.holds():
                self._failing_seconds = 0.0  # Without a lease, nothing is delivered anyway.
            elif self.is_failing or (self._flushing.locked() and not is_busy):
                self._failing_seconds += WRITE_SECONDS
            if self._failing_seconds >= TIMEOUT and not self._policy.unrecorded:
                log.error("the audit has not been written for %d seconds: governed messages wait", TIMEOUT)
                self.is_failing = self._policy.unrecorded = True

    async def _keep_writing(self) -> None:
        while True:
            due_in = self._counted_since + WRITE_SECONDS - self._policy.steady_time()
            await asyncio.sleep(min(max(due_in, 0.1), WRITE_SECONDS))
            try:
                if not self._peers.lease or self._peers.lease.holds():
                    await self.flush_own()
            except Refusal as refusal:
                if not self.is_failing:
                    log.error("%s", refusal.text)
                self.is_failing = True
                await asyncio.sleep(WRITE_SECONDS / 2)

    async def _keep_pruning(self) -> None:
        def step(connection: Connection) -> bool:
            return prune(connection, self._writer, self._retention_days, self._policy.time_of_day())

        while True:
            try:
                while await self.committer.transact(step, LockScope.EVERYTHING):
                    await asyncio.sleep(WRITE_SECONDS)
            except StoreError as error:
                log.error("cannot prune the audit: %s", error)
            await asyncio.sleep(PRUNE_SECONDS)

    async def _close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks)
        with suppress(Refusal, StoreError):  # If this fails, the next start records a crash.
            await self.flush_own()
            await self.committer.transact(partial(self._writer.stop, now=self._policy.time_of_day()))
