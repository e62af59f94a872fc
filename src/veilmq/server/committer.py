"""Takes changes to the disk, many in one commit, and then puts them in force."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from veilmq.errors import StoreError
from veilmq.gate.records import Change, SessionChange
from veilmq.gate.turns import Done
from veilmq.mqtt.codes import Reason, Refusal
from veilmq.policy.changes import PolicyChange
from veilmq.policy.registry import RegistryChange
from veilmq.store.database import Database

MAX_BATCH = 500

AnyChange = Change | RegistryChange

log = logging.getLogger("veilmq")


class Committer:
    def __init__(
        self, database: Database, apply: Callable[[PolicyChange | RegistryChange, int], None]
    ) -> None:
        self._database = database
        self._apply = apply
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="veilmq-store")
        self._waiting: list[tuple[AnyChange, Done[Refusal | None]]] = []
        self._task: asyncio.Task[None] | None = None

    def commit(self, change: AnyChange, done: Done[Refusal | None]) -> None:
        self._waiting.append((change, done))
        if self._task is None:
            self._task = asyncio.create_task(self._work())

    async def confirm(self, change: AnyChange) -> None:
        outcome: asyncio.Future[Refusal | None] = asyncio.get_running_loop().create_future()
        self.commit(change, outcome.set_result)
        if refusal := await asyncio.shield(outcome):
            raise refusal

    async def close(self) -> None:
        if self._task:
            await self._task
        self._thread.shutdown()

    async def _work(self) -> None:
        while self._waiting:
            batch, self._waiting = self._waiting[:MAX_BATCH], self._waiting[MAX_BATCH:]
            changes = [change for change, _ in batch]
            outcomes = await asyncio.get_running_loop().run_in_executor(self._thread, self._write, changes)
            for (change, done), outcome in zip(batch, outcomes, strict=True):
                refusal = outcome if isinstance(outcome, Refusal) else self._put_in_force(change, outcome)
                try:
                    done(refusal)
                except Exception:
                    log.exception("failed after storing a change")
        self._task = None

    def _put_in_force(self, change: AnyChange, revision: int) -> Refusal | None:
        try:
            if not isinstance(change, SessionChange):
                self._apply(change, revision)
        except Exception:
            log.exception("failed to apply a stored change")
            return Refusal(
                Reason.UNSPECIFIED_ERROR, "the change is stored but not in force: restart the server"
            )
        return None

    def _write(self, changes: list[AnyChange]) -> list[int | Refusal]:
        try:
            return list(self._database.write(changes))
        except StoreError as error:
            return [
                Refusal(Reason.UNSPECIFIED_ERROR, f"nothing was changed, as the store failed: {error}")
            ] * len(changes)
        except Exception:
            log.exception("failed to store a change")
            return [Refusal(Reason.UNSPECIFIED_ERROR, "nothing was changed: see the server's log")] * len(
                changes
            )
