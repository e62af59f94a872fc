"""The embedded broker together with its files: the journal and the page files."""

import asyncio
from collections.abc import Awaitable, Callable
from itertools import chain, islice
from pathlib import Path

from veilmq.broker.broker import Broker
from veilmq.broker.journal import PageFiles
from veilmq.broker.messages import Revise
from veilmq.broker.purging import Purge
from veilmq.broker.recovery import recover
from veilmq.errors import StoreError
from veilmq.journal.disk_budget import DiskBudget
from veilmq.journal.page_store import PageStore
from veilmq.journal.pager import Pager
from veilmq.journal.writer import DiskJournal
from veilmq.limits import Limits
from veilmq.mqtt.packets import Publish
from veilmq.mqtt.ports import Clock, Downstream, Incidents, QueueFilter, Upstream
from veilmq.pacing import in_turns
from veilmq.policy.wire.stamps import UNREADABLE, read_stamp

BLANK = Publish("veilmq/erased", stamp=UNREADABLE)
"""The content of an in-flight copy that has been purged. No reader gets it."""


class EmbeddedBroker:
    checks_credentials = False
    is_embedded = True

    def __init__(
        self, folder: Path, limits: Limits, clock: Clock, incidents: Incidents, *, refuse_overflow: bool
    ) -> None:
        self.journal = DiskJournal(folder, clock.now)
        self.broker = Broker(limits, clock, incidents, self.journal, refuse_overflow=refuse_overflow)
        records = self.journal.load()
        first = list(islice(records, 1))  # The list of files, if there is one.
        listed = first[0].numbers if first and isinstance(first[0], PageFiles) else []
        self.page_store = PageStore(folder, listed, self.broker.queues, self.journal)
        recover(chain(first, records), self.broker, read_stamp)
        self.journal.keep_compact(self.broker.bytes_held)
        self._purging = asyncio.Lock()
        pager = Pager(self.broker, self.page_store, self.journal)
        self._tasks = [asyncio.create_task(job()) for job in (pager.keep_paging_out, pager.keep_paging_in)]

    def connect(self, gate: Downstream) -> Upstream:
        return self.broker.connect(gate)

    def discard(self, client_id: str) -> None:
        self.broker.discard(client_id)

    def keep_within_budget(
        self,
        queue_filter: QueueFilter,
        revision: Callable[[], int],
        end_session: Callable[[str], Awaitable[object]],
    ) -> None:
        """Starts the disk budget. `revision` returns the policy's, and `end_session` is audited."""
        self.broker.dispatcher.queue_filter = queue_filter
        budget = DiskBudget(self.broker, self.page_store, revision, end_session)
        self._tasks.append(asyncio.create_task(budget.keep()))

    async def purge(self, revise: Revise, doomed_name: Callable[[str], bool] = lambda _: False) -> int:
        """Rewrites or drops messages, and drops the matching stored subscriptions.

        It counts the changed messages and copies. Their old bytes stay in the journal until it is rewritten.
        """
        async with self._purging:
            await self.journal.written()
            self.broker.dispatcher.revise = revise
            try:
                async with self.page_store.writing:
                    changed = 0
                    async for count in in_turns(Purge(self.broker, revise, doomed_name, BLANK).steps()):
                        changed += count
                return changed + await self.page_store.sweep(lambda _, copy: copy.stored.revised(revise))
            except OSError as error:
                raise StoreError(f"cannot rewrite {self.page_store.folder}: {error.strerror}") from error
            finally:
                self.broker.dispatcher.revise = None

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.wait(self._tasks)
        await self.journal.close()
