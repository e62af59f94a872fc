"""Writes the embedded broker's journal by group commit, off the event loop, and keeps its files compact."""

import asyncio
import errno
import logging
import secrets
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from veilmq.broker.journal import OnCommit, Record
from veilmq.errors import Refusal, StoreError
from veilmq.journal import segments
from veilmq.journal.compaction import compact
from veilmq.mqtt.codes import Reason

MAX_UNWRITTEN = 8 << 20
RETRY_SECONDS = 0.05
RETRIED_AT_ONCE = 1000
"""Each retry encodes its records again, so it takes only the oldest."""
LOG_INTERVAL = 60.0
MIN_COMPACTED_BYTES = 4 << 20
"""Files of this size in all are not worth compacting."""
CHECK_SECONDS = 1

T = TypeVar("T")
log = logging.getLogger("veilmq")


class DiskJournal:
    def __init__(self, folder: Path, now: Callable[[], float]) -> None:
        self.behind = False
        self.owed_bytes = 0
        """The bytes of messages that a failing disk has refused, and that will be retried."""
        self.writes = 0
        """A count that grows whenever records are added."""
        self._folder = folder
        self._now = now
        self._loop = asyncio.get_running_loop()
        self._log: segments.Appender | None = None
        """The open log. The first commit creates it, so that a full disk does not prevent the start."""
        self._owed: deque[list[Record]] = deque()
        self._thread = ThreadPoolExecutor(1, thread_name_prefix="veilmq-journal")
        self._records: list[Record] = []
        self._proposed: set[int] = set()
        """The indexes in `_records` of the records to drop if the write fails."""
        self._waiting: list[OnCommit] = []
        self._unwritten = self._noted_bytes = 0
        self._closing = False
        self._compacting = asyncio.Lock()
        self._logged_at = -LOG_INTERVAL
        self._writer: asyncio.Task[None] | None = None
        self._compactor: asyncio.Task[None] | None = None

    def load(self) -> Iterator[Record]:
        try:
            files = segments.current_files(self._folder)
            alive = compact(segments.read(files, mend=True), self._now())
            self._remove_outdated()
            if files and segments.is_appendable(files[-1]):
                self._log = segments.Appender(files[-1])
        except (OSError, ValueError) as error:
            raise StoreError(f"cannot open the messages in {self._folder}: {error}") from error
        return alive

    def keep_compact(self, bytes_held: Callable[[], int]) -> None:
        self._compactor = asyncio.create_task(self._compact_when_worthwhile(bytes_held))

    def note(self, record: Record, size: int = 0) -> None:
        self._records.append(record)
        self._noted_bytes += size
        self._wrote(size)

    def propose(self, records: list[Record], size: int, done: OnCommit) -> None:
        self._proposed.update(range(len(self._records), len(self._records) + len(records)))
        self._records += records
        self._waiting.append(done)
        self._wrote(size)

    def sync(self, done: OnCommit) -> None:
        if self._writer is None:
            done(None)
        else:
            self._waiting.append(done)

    async def written(self) -> None:
        """Returns once all so far is on disk. Raises `Refusal` if it cannot be put there."""
        outcome: asyncio.Future[Refusal | None] = asyncio.get_running_loop().create_future()
        self.sync(outcome.set_result)
        if refusal := await asyncio.shield(outcome):
            raise refusal

    async def rewrite(self) -> None:
        """Compacts now, so that the files hold only what is still alive."""
        await self.written()
        async with self._compacting:
            try:
                await self._compact()
            except OSError as error:
                raise StoreError(f"cannot rewrite {self._folder}: {error.strerror}") from error

    async def close(self) -> None:
        self._closing = True
        if self._compactor:
            self._compactor.cancel()
            await asyncio.wait([self._compactor])
        if self._writer:
            await self._writer
        if self._log:
            await self._commit([])  # An empty last frame tells later damage from a torn commit.
            self._log.close()
        self._thread.shutdown()

    def _wrote(self, size: int) -> None:
        self.writes += 1
        self._unwritten += size
        self.behind = self._unwritten > MAX_UNWRITTEN
        if self._writer is None and not self._closing:
            self._writer = self._loop.create_task(self._write_until_done())

    async def _write_until_done(self) -> None:
        while self._records or self._waiting or self._owed:
            refusal = await self._commit_owed()
            records, proposed, waiting = self._records, self._proposed, self._waiting
            noted = self._noted_bytes
            self._records, self._proposed, self._waiting = [], set(), []
            self._unwritten = self._noted_bytes = 0
            self.behind = False
            if records and not refusal:
                refusal = await self._commit(records)
            if refusal:
                self._owe([record for index, record in enumerate(records) if index not in proposed], noted)
            for done in waiting:
                try:
                    done(refusal)
                except Exception:
                    log.exception("failed after a commit of messages")
            if refusal:
                if self._closing:
                    break
                await asyncio.sleep(RETRY_SECONDS)
        self._writer = None

    def _owe(self, records: list[Record], size: int) -> None:
        """Keeps records for a retry. One commit's records stay together, since they depend on each other."""
        self.owed_bytes += size
        if self._owed and len(self._owed[-1]) < RETRIED_AT_ONCE:
            self._owed[-1] += records
        elif records:
            self._owed.append(records)

    async def _commit_owed(self) -> Refusal | None:
        while self._owed:
            if refusal := await self._commit(self._owed[0]):
                return refusal
            self._owed.popleft()
        self.owed_bytes = 0
        return None

    async def _commit(self, records: list[Record]) -> Refusal | None:
        try:
            data = segments.encode(records)
            await self._on_thread(lambda: (self._log or self._start_next_log()).append(data))
        except OSError as error:
            full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            cause = "the server's disk is full" if full else f"the server's disk failed: {error.strerror}"
            if time.monotonic() > self._logged_at + LOG_INTERVAL:
                self._logged_at = time.monotonic()
                log.error("cannot write to %s (%s): what needs it is refused", self._folder, error.strerror)
            code = Reason.QUOTA_EXCEEDED if full else Reason.UNSPECIFIED_ERROR
            return Refusal(code, f"not stored: {cause}")
        except Exception:
            log.exception("failed to write messages")
            return Refusal(Reason.UNSPECIFIED_ERROR, "not stored: see the server's log")
        return None

    async def _compact_when_worthwhile(self, bytes_held: Callable[[], int]) -> None:
        """Compacts when the files have doubled since the last time, or most of their content has gone."""
        files = segments.current_files(self._folder)
        size_then = files[0].stat().st_size if files and files[0].suffix == ".snapshot" else 0
        held_then = max(size_then, bytes_held())
        while True:
            await asyncio.sleep(CHECK_SECONDS)
            try:
                size = sum(path.stat().st_size for path in segments.current_files(self._folder))
                if size <= MIN_COMPACTED_BYTES:
                    continue
                held = bytes_held()
                if size > 2 * size_then or 2 * held < held_then:
                    async with self._compacting:
                        size_then, held_then = await self._compact(), held
                held_then = max(held_then, held)
            except (OSError, StoreError) as error:
                log.error("cannot compact the messages in %s: %s", self._folder, error)
                await asyncio.sleep(30 * CHECK_SECONDS)

    async def _compact(self) -> int:
        """Writes a snapshot in a child process, to keep the interpreter lock free. Returns its size."""
        await self._on_thread(self._start_next_log)
        *closed, _ = segments.current_files(self._folder)
        if not closed:
            return 0
        draft = self._folder / f"{secrets.token_hex(4)}.draft"
        words: list[str | Path] = ["-P", "-m", "veilmq.journal.compaction", str(self._now()), draft, *closed]
        child = await asyncio.create_subprocess_exec(sys.executable, *words, stderr=asyncio.subprocess.PIPE)
        try:
            _, stderr = await child.communicate()
            if child.returncode:
                raise StoreError(stderr.decode().strip())
            snapshot = segments.path_of(self._folder, int(closed[-1].stem), "snapshot")
            await asyncio.to_thread(segments.publish_file, draft, snapshot)
            await asyncio.to_thread(self._remove_outdated)
            return snapshot.stat().st_size
        finally:
            if child.returncode is None:
                with suppress(ProcessLookupError):
                    child.kill()
                await child.wait()
            draft.unlink(missing_ok=True)

    def _start_next_log(self) -> segments.Appender:
        full = self._log
        if full:
            full.truncate_failed_write()
        self._folder.mkdir(0o700, exist_ok=True)
        files = segments.current_files(self._folder)
        number = int(files[-1].stem) + 1 if files else 1
        self._log = segments.Appender.create(segments.path_of(self._folder, number, "log"))
        if full:
            full.close()
        return self._log

    def _remove_outdated(self) -> None:
        current = segments.current_files(self._folder)
        for path in self._folder.glob("*"):
            if path.suffix == ".draft" or (segments.NAME.fullmatch(path.name) and path not in current):
                path.unlink(missing_ok=True)

    def _on_thread(self, work: Callable[[], T]) -> asyncio.Future[T]:
        return self._loop.run_in_executor(self._thread, work)
