"""Keeps the page files within `limits.queue_disk`, and leaves some of the disk free."""

import asyncio
import logging
import shutil
import time
from collections.abc import Awaitable, Callable

from veilmq.broker.backlog import Backlog
from veilmq.broker.broker import Broker
from veilmq.broker.messages import QueuedCopy, StoredMessage
from veilmq.journal.page_store import PageStore
from veilmq.journal.pages import PageFile
from veilmq.limits import MIB

CHECK_SECONDS = 0.25
ABANDONED_SECONDS = 30 * 86_400
RESERVE_BYTES = 256 * MIB
"""Free space that is left to the journal and the audit, or a tenth of the disk if that is less."""
NEARLY_FULL = 0.9
"""Above this fraction of the budget, files are rewritten even to gain a little room."""
REST_RATIO = 5
"""After a scan of the files, the next one waits this many times as long as the scan took."""

log = logging.getLogger("veilmq")


class DiskBudget:
    def __init__(
        self,
        broker: Broker,
        page_store: PageStore,
        revision: Callable[[], int],
        end_session: Callable[[str], Awaitable[object]],
    ) -> None:
        self._broker = broker
        self._queues = broker.queues
        self._budget = broker.queues.budget
        self._page_store = page_store
        self._revision = revision
        self._end_session = end_session
        self._allowed = self._limit = broker.queues.limits.queue_disk
        self._reserve = 0
        self._filtered_at: dict[PageFile, int] = {}
        """The policy revision with which the queue filter last checked each file."""
        self._rest_until = 0.0

    async def keep(self) -> None:
        is_failing = False
        while True:
            await asyncio.sleep(CHECK_SECONDS)
            try:
                await self.make_room()
                is_failing = False
            except Exception as error:
                if not is_failing:
                    log.error("cannot tidy the queues in %s: %s", self._page_store.folder, error)
                is_failing = self._queues.has_garbage = True

    async def make_room(self) -> None:
        """Frees disk space. Publishes are refused only if that fails, or until it has caught up."""
        try:
            await self._measure()
            if time.monotonic() > self._rest_until:
                started = time.monotonic()
                await self._tidy()
                self._rest_until = time.monotonic() + REST_RATIO * (time.monotonic() - started)
            if self._budget.disk > self._allowed:
                await self._end_forgotten_sessions()
        finally:
            self._decide()

    async def _measure(self) -> None:
        self._allowed = self._limit
        if self._page_store.files:
            usage = await asyncio.to_thread(shutil.disk_usage, self._page_store.folder)
            self._reserve = min(RESERVE_BYTES, usage.total // 10)
            self._allowed = min(self._limit, self._budget.disk + usage.free - self._reserve)

    def _decide(self) -> None:
        self._budget.disk_limit = max(self._allowed, 0)
        if self._budget.disk <= self._allowed:
            self._budget.disk_refusal = None
        elif self._allowed < self._limit:
            self._budget.disk_refusal = "the server's disk is nearly full"
        else:
            self._budget.disk_refusal = "the queues fill limits.queue_disk"

    def _is_nearly_full(self) -> bool:
        return self._budget.disk > NEARLY_FULL * self._allowed

    async def _tidy(self) -> None:
        """Collects garbage, and sweeps at most one file so that the next check is not delayed."""
        if self._queues.has_garbage:
            await self._page_store.collect_garbage(NEARLY_FULL if self._is_nearly_full() else 0.5)
        files, now, revision = self._page_store.files, self._queues.clock.now(), self._revision()
        self._filtered_at = {file: self._filtered_at.get(file, 0) for file in files}
        is_nearly_full = self._is_nearly_full()
        for file in files:
            has_expired = file.half_expired_at is not None and file.half_expired_at < now
            if has_expired or (is_nearly_full and self._filtered_at[file] != revision):
                self._filtered_at[file] = revision
                await self._page_store.sweep(self._if_deliverable, [file])
                return

    def _if_deliverable(self, backlog: Backlog | None, copy: QueuedCopy) -> StoredMessage | None:
        return None if self._is_undeliverable(backlog, copy) else copy.stored

    def _is_undeliverable(self, backlog: Backlog | None, copy: QueuedCopy) -> bool:
        if copy.stored.is_dead(self._queues.clock.now()):
            return True
        queue_filter = self._broker.dispatcher.queue_filter
        if backlog is None or queue_filter is None or copy.share:
            return False
        return queue_filter.withholds(backlog.client_id, copy.identifiers, copy.stored.message, True)

    async def _end_forgotten_sessions(self) -> None:
        """Ends the sessions that are longest offline, unless it is other files that fill the disk."""
        sessions, latest = self._broker.sessions.by_id, self._queues.clock.now() - ABANDONED_SECONDS
        holders = (sessions.get(backlog.client_id) for backlog in self._queues.with_pages.values())
        forgotten = [(one.left_at, one) for one in holders if one and one.left_at and one.left_at < latest]
        if self._allowed < self._limit and self._budget.disk < self._reserve:
            return
        freed = 0
        for left_at, session in sorted(forgotten, key=lambda pair: pair[0]):
            if self._budget.disk <= self._allowed:
                return
            if (paged := session.outbox.backlog.paged) and session.left_at == left_at:
                await self._end_session(session.client_id)
                freed += paged.bytes
            if freed >= self._budget.disk - self._allowed:
                await self._page_store.collect_garbage(1)
                freed = 0
