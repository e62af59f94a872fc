"""`Committer` owns the store's writer thread. It commits changes in batches, and then applies them."""

import asyncio
import logging
import threading
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from functools import partial
from itertools import islice
from typing import NamedTuple, TypeVar

from sqlalchemy import Connection

from veilmq.errors import Refusal, StoreError
from veilmq.mqtt.codes import Reason
from veilmq.policy.access.principals import Principal
from veilmq.policy.access.service_registry import RegistryChange
from veilmq.policy.changes import PolicyChange
from veilmq.policy.consent.subject_changes import BeginErasure
from veilmq.sessions.model import DropSubscriptions, EndSession, SaveGrants, SaveSession, SessionChange
from veilmq.steps import Done
from veilmq.store.database import AnyChange, Database, LockScope, Rejected, Revised, RuleChange, Unconfirmed

MAX_BATCH = 500
RETRY_SECONDS = 1
SCRUB_TIMEOUT = 60
SERVER = ":server"
"""The author that the audit names for the server's own changes, such as refreshing an issuer's keys."""

_CLAIM_LOST = Refusal(Reason.SESSION_TAKEN_OVER, "another connection has this client id now")
_STOPPING = Refusal(Reason.UNSPECIFIED_ERROR, "nothing was changed, as the server is stopping")

T = TypeVar("T")

caller: ContextVar[Principal | None] = ContextVar("caller", default=None)
"""The principal whose request is being served. The audit names it as the author of each change."""

watcher: ContextVar[Callable[[Sequence[AnyChange], bool], Awaitable[None]] | None] = ContextVar(
    "watcher", default=None
)
"""It sees this request's changes first, and whether they are a dry run's. It may stop them by raising."""

log = logging.getLogger("veilmq")


async def foresee(*changes: AnyChange) -> None:
    """Shows changes to the request's preview, if it has one. A dry run calls this in place of `confirm`."""
    if see := watcher.get():
        await see(changes, True)


class CommittedChange(NamedTuple):
    change: PolicyChange | RegistryChange
    revision: int
    by: str
    erasing: str | None = None
    """The subject whose erasure it is part of. Its entry goes with them, since it may identify them."""


class _Fault(Refusal):
    """A failure that one change caused, while the store itself works."""


class _Request(NamedTuple):
    changes: Sequence[AnyChange]
    by: str
    done: Done[Refusal | None]

    @property
    def erasing(self) -> str | None:
        first = self.changes[0]
        return first.erasure.subject if isinstance(first, BeginErasure) else None


class Unstored:
    """The changes to write again, oldest first: at most one of each kind for each stored session.

    Without them, a restart would end a connected client's session at an outdated time, or forget its grants.
    """

    def __init__(self) -> None:
        self._changes: dict[tuple[type, str], SessionChange] = {}

    def __bool__(self) -> bool:
        return bool(self._changes)

    def add(self, failed: Iterable[object]) -> None:
        """Leaves out the changes whose failure refuses the client's request, as those never took effect."""
        for change in failed:
            if not isinstance(change, SaveSession | EndSession | SaveGrants | DropSubscriptions):
                continue
            if isinstance(change, SaveSession) and change.fresh:
                continue
            key = type(change), change.client_id
            earlier = self._changes.pop(key, None)
            self._changes[key] = change
            if isinstance(earlier, DropSubscriptions) and isinstance(change, DropSubscriptions):
                names = sorted({*earlier.upstream_names, *change.upstream_names})
                self._changes[key] = DropSubscriptions(change.client_id, names)

    def oldest(self, count: int) -> list[SessionChange]:
        return list(islice(self._changes.values(), count))

    def remove(self, stored: Iterable[SessionChange]) -> None:
        for change in stored:
            del self._changes[type(change), change.client_id]


class Committer:
    def __init__(
        self,
        database: Database,
        propagate: Callable[[Revised, Done[Refusal | None]], None],
        record: Callable[[Connection, list[CommittedChange]], None],
        before_writing: Callable[[], None],
        on_rollback: Callable[[], None],
    ) -> None:
        """`before_writing` runs on the store's thread, and may refuse a write by raising `StoreError`."""
        self._database = database
        self._propagate = propagate
        self._record = record
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="veilmq-store")
        self._thread_id = self._thread.submit(threading.get_ident).result()
        self._before_writing = before_writing
        self._on_rollback = on_rollback
        self._unstored = Unstored()
        self._retry: asyncio.TimerHandle | None = None
        self._waiting: list[_Request] = []
        self._task: asyncio.Task[None] | None = None
        self._is_closed = False

    def commit(self, change: AnyChange, done: Done[Refusal | None], *, by: str = SERVER) -> None:
        self._submit(_Request([change], by, done))

    async def confirm(self, *changes: AnyChange) -> None:
        """Stores the changes in one transaction, and applies them in one event-loop iteration."""
        if see := watcher.get():
            await see(changes, False)
        outcome: asyncio.Future[Refusal | None] = asyncio.get_running_loop().create_future()
        principal = caller.get()
        self._submit(_Request(changes, principal.name if principal else SERVER, outcome.set_result))
        if refusal := await asyncio.shield(outcome):
            raise Refusal(*refusal.parts)

    def run(self, work: Callable[[], T]) -> asyncio.Future[T]:
        """Runs `work` on the writer thread."""
        return asyncio.get_running_loop().run_in_executor(self._thread, work)

    def transact(
        self, work: Callable[[Connection], T], reach: LockScope = LockScope.OWN
    ) -> asyncio.Future[T]:
        """Runs `work` in a write transaction. Unlike `write`, it lets a `StoreError` through."""

        def write() -> T:
            self._before_writing()
            try:
                with self._database.writing(reach) as connection:
                    return work(connection)
            except Exception:
                self._on_rollback()
                raise

        return self.run(write)

    async def write(self, work: Callable[[Connection], T]) -> T:
        try:
            return await self.transact(work)
        except StoreError as error:
            raise Refusal(Reason.UNSPECIFIED_ERROR, f"the store failed: {error}") from None

    async def read(self, work: Callable[[Connection], T]) -> T:
        def read() -> T:
            with self._database.reading() as connection:
                return work(connection)

        try:
            return await asyncio.to_thread(read)
        except StoreError as error:
            raise Refusal(Reason.UNSPECIFIED_ERROR, f"the store cannot be read: {error}") from None

    async def scrub(self, texts: Sequence[bytes] | None) -> None:
        deadline = time.monotonic() + SCRUB_TIMEOUT
        try:
            while time.monotonic() < deadline:
                if await self.run(partial(self._database.scrub, texts)):
                    return
                await asyncio.sleep(0.2)
        except StoreError as error:
            raise Refusal(Reason.UNSPECIFIED_ERROR, str(error)) from None
        raise Refusal(Reason.UNSPECIFIED_ERROR, "a report or a backup is still reading the database")

    def cpu_seconds(self) -> float:
        """How long the store's thread has computed, or 0 on a system that does not tell."""
        clock_of = getattr(time, "pthread_getcpuclockid", None)
        return time.clock_gettime(clock_of(self._thread_id)) if clock_of else 0.0

    async def close(self) -> None:
        self._start_working()
        while self._task:  # Another may have started before this one is resumed.
            await self._task
        if self._retry:
            self._retry.cancel()
        self._is_closed = True
        self._thread.shutdown()

    def _submit(self, request: _Request) -> None:
        if self._is_closed:  # A connection may end later still, if its store was not answering.
            asyncio.get_running_loop().call_soon(_answer, request.done, _STOPPING)
            return
        self._waiting.append(request)
        self._start_working()

    def _start_working(self) -> None:
        if self._task is None:
            self._task = asyncio.create_task(self._work())

    async def _work(self) -> None:
        caller.set(None)  # This task must not inherit the caller of the request that started it.
        if not self._waiting:
            await self._catch_up()
        while self._waiting:
            batch, self._waiting = self._waiting[:MAX_BATCH], self._waiting[MAX_BATCH:]
            await self._store(batch)
        self._task = None
        if self._retry:
            self._retry.cancel()
        if self._unstored:
            self._retry = asyncio.get_running_loop().call_later(RETRY_SECONDS, self._start_working)

    async def _catch_up(self) -> Refusal | None:
        """Stores the changes to sessions that failed earlier. No later change may overtake them."""
        size = MAX_BATCH
        while changes := self._unstored.oldest(size):
            outcome = await self.run(partial(self._write, [_Request(changes, SERVER, lambda _: None)]))
            if isinstance(outcome, _Fault) and len(changes) > 1:
                size = 1
            elif isinstance(outcome, Refusal) and not isinstance(outcome, _Fault):
                return outcome
            else:
                self._unstored.remove(changes)
        return None

    async def _store(self, batch: list[_Request]) -> None:
        outcome: list[int | None] | Refusal | None = await self._catch_up()
        if outcome is None:
            outcome = await self.run(partial(self._write, batch))
        if isinstance(outcome, _Fault) and len(batch) > 1:  # One request's fault must not fail the others.
            for request in batch:
                await self._store([request])
            return
        results = iter(() if isinstance(outcome, Refusal) else outcome)
        for changes, _, done in batch:
            own = list(zip(changes, results, strict=False))
            if stored := [(one, made) for one, made in own if made and isinstance(one, RuleChange)]:
                self._propagate(stored, partial(_answer, done))
            elif isinstance(outcome, Refusal):
                if not isinstance(outcome, _Fault):
                    self._unstored.add(changes)
                _answer(done, outcome)
            else:
                _answer(done, _CLAIM_LOST if any(made is None for _, made in own) else None)

    def _write(self, batch: list[_Request]) -> list[int | None] | Refusal:
        asked = [(change, request) for request in batch for change in request.changes]

        def record(connection: Connection, revisions: list[int]) -> None:
            rules = ((change, request) for change, request in asked if isinstance(change, RuleChange))
            pairs = zip(rules, revisions, strict=True)
            made = [
                CommittedChange(change, revision, request.by, request.erasing)
                for (change, request), revision in pairs
            ]
            self._record(connection, made)

        try:
            self._before_writing()
            return self._database.write([change for change, _ in asked], record)
        except Unconfirmed as error:
            text = "the store failed, and may or may not have taken the change, so look or repeat it"
            return Refusal(Reason.UNSPECIFIED_ERROR, f"{text}: {error}")
        except Rejected as error:
            return _Fault(Reason.UNSPECIFIED_ERROR, f"nothing was changed, as the store refused it: {error}")
        except StoreError as error:
            return Refusal(Reason.UNSPECIFIED_ERROR, f"nothing was changed, as the store failed: {error}")
        except Exception:
            log.exception("failed to store a change")
            return _Fault(Reason.UNSPECIFIED_ERROR, "nothing was changed: see the server's log")


def _answer(done: Done[Refusal | None], outcome: Refusal | None) -> None:
    try:
        done(outcome)
    except Exception:
        log.exception("failed after storing a change")
