"""Moves the queues' backlog out to the page files, and back in as readers need it."""

import asyncio
import logging
from collections.abc import Iterator
from typing import NamedTuple

from veilmq.broker.backlog import Backlog
from veilmq.broker.broker import Broker
from veilmq.broker.journal import Published
from veilmq.broker.messages import QueuedCopy, Revise, StoredMessage, content_of
from veilmq.journal.page_store import PageStore
from veilmq.journal.pages import Entry
from veilmq.journal.writer import DiskJournal
from veilmq.limits import MIB
from veilmq.pacing import in_turns
from veilmq.policy.wire.stamps import read_stamp

READ_BYTES = 131_072
READ_BYTES_WHEN_SHORT = 8192
MAX_OWED_BYTES = 64 * MIB
"""Paging in stops above this, since pages stay in memory while the journal cannot be written."""
RETRY_SECONDS = 0.25
PAUSE_SECONDS = 0.01
"""The pause between page-outs. A reader that takes nothing in it does not count as keeping up."""
COPIES_AT_ONCE = 1000

log = logging.getLogger("veilmq")


class _Batch(NamedTuple):
    queue: int
    backlog: Backlog
    copies: list[QueuedCopy]


class Pager:
    def __init__(self, broker: Broker, page_store: PageStore, journal: DiskJournal) -> None:
        self._dispatcher = broker.dispatcher
        self._queues = broker.queues
        self._page_store = page_store
        self._journal = journal
        self._may_read, self._may_write = asyncio.Event(), asyncio.Event()
        self._queues.wake_pager = self._wake
        self._wake()

    async def keep_paging_out(self) -> None:
        queues, budget = self._queues, self._queues.budget
        while True:
            await self._may_write.wait()
            self._may_write.clear()
            while queues.page_out_is_due():
                try:
                    async with self._page_store.writing:
                        await self._page_out()
                except Exception as error:
                    if not budget.cannot_page:
                        log.error("cannot move queued messages to %s: %s", self._page_store.folder, error)
                    budget.paging_ended(failed=True)
                    await asyncio.sleep(RETRY_SECONDS)
                else:
                    budget.paging_ended(failed=False)
                    await asyncio.sleep(PAUSE_SECONDS)
            budget.paging_ended(failed=False)

    async def keep_paging_in(self) -> None:
        wanting = self._queues.wanting_pages
        retry: asyncio.TimerHandle | None = None
        while True:
            await self._may_read.wait()
            self._may_read.clear()
            for backlog in list(wanting):
                if backlog in wanting and not await self._page_in(backlog):
                    if retry:  # Each timer starts a round, so one for each failure would multiply.
                        retry.cancel()
                    retry = asyncio.get_running_loop().call_later(RETRY_SECONDS, self._may_read.set)

    def _wake(self) -> None:
        self._may_write.set()
        if self._queues.wanting_pages:
            self._may_read.set()

    async def _page_out(self) -> None:
        self._queues.one_is_too_long = False
        now, batches = self._queues.clock.now(), list[_Batch]()
        try:
            async for backlog in in_turns(list(self._queues.with_tail)):
                if copies := backlog.to_page_out():
                    backlog.is_being_paged = True
                    batches.append(_Batch(backlog.name_in_pages(), backlog, copies))
            if batches:
                await self._page_store.add(_entries(batches, now))
            async for backlog, written in in_turns(_drain(batches)):
                backlog.paged_out(written, now)
        finally:
            for batch in batches:
                batch.backlog.is_being_paged = False

    async def _page_in(self, backlog: Backlog) -> bool:
        """False if it has to be tried again later."""
        queues, budget, paged = self._queues, self._queues.budget, backlog.paged
        if backlog.durable and self._journal.owed_bytes > MAX_OWED_BYTES:
            return False
        if paged is None:
            del queues.wanting_pages[backlog]
            return True
        read_bytes = READ_BYTES_WHEN_SHORT if 2 * budget.memory > budget.memory_limit else READ_BYTES
        revise_before = self._dispatcher.revise
        try:
            records = await self._page_store.read(paged.queue, paged.first, paged.last, read_bytes)
            copies = [QueuedCopy.read(one.copies[0], StoredMessage.read(one, read_stamp)) for one in records]
            size, kept = sum(copy.stored.size for copy in copies), copies
            for revise in filter(None, {revise_before, self._dispatcher.revise}):
                kept = list(_revised(kept, revise))
        except Exception as error:
            queues.incidents.report("queue not readable", backlog.client_id, str(error))
            return False
        is_wanted = backlog in queues.wanting_pages and backlog.paged is not None
        queues.wanting_pages.pop(backlog, None)
        if not is_wanted:  # Its reader has left meanwhile.
            return True
        last = copies[-1].number if copies else paged.last
        backlog.left_pages(len(copies), size, last)
        if backlog.client_id:
            backlog.paged_in(kept)
        else:
            self._dispatcher.return_to_group(kept)
            backlog.want_pages()
        return True


def _revised(copies: list[QueuedCopy], revise: Revise) -> Iterator[QueuedCopy]:
    for copy in copies:
        if stored := copy.stored.revised(revise):
            copy.stored = stored
            yield copy


def _entries(batches: list[_Batch], now: float) -> Iterator[Entry]:
    """Runs on another thread, and reads only what no longer changes."""
    for queue, _, copies in sorted(batches, key=lambda batch: batch.queue):
        for copy in copies:
            if not (stored := copy.stored).is_dead(now):
                record = Published(content_of(stored.message), stored.expires_at, False, [copy.record("")])
                yield queue, record


def _drain(batches: list[_Batch]) -> Iterator[tuple[Backlog, list[QueuedCopy]]]:
    """Yields the copies in small batches and drops them, so that their memory is freed in small steps."""
    for _, backlog, copies in batches:
        while copies:
            yield backlog, copies[:COPIES_AT_ONCE]
            del copies[:COPIES_AT_ONCE]
