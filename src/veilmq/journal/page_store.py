"""The set of page files in use, and the rewriting that makes them take less room.

The journal lists the files. A file is on disk before the journal names it, and is deleted only once the
journal has stopped naming it, so a crash at any point leaves at worst a file that nobody needs.
"""

import asyncio
from collections.abc import AsyncGenerator, Callable, Collection, Iterable, Iterator, Mapping, Sequence
from itertools import count, islice
from pathlib import Path

from veilmq.broker.backlog import Backlog, Queues
from veilmq.broker.journal import Content, PageFiles, Published
from veilmq.broker.messages import QueuedCopy, StoredMessage, content_of
from veilmq.errors import StoreError
from veilmq.journal import pages
from veilmq.journal.pages import Entry, PageFile
from veilmq.journal.writer import DiskJournal
from veilmq.limits import MIB
from veilmq.pacing import in_turns
from veilmq.policy.wire.stamps import read_stamp

SMALL_FILE_BYTES = MIB
JOINED_AT_LEAST, JOINED_AT_MOST = 8, 16
"""Small files are joined, or a forgotten session would leave one for each page-out."""
JOINED_BYTES = 16 * MIB
ENTRIES_AT_ONCE = 2000

ReviseCopy = Callable[[Backlog | None, QueuedCopy], StoredMessage | None]
"""Returns what stays on disk of a copy. The backlog is None if the copy is no longer in any queue."""


class PageStore:
    def __init__(self, folder: Path, listed: Sequence[int], queues: Queues, journal: DiskJournal) -> None:
        self.folder = folder
        self.writing = asyncio.Lock()
        """Held while copies move into a new file, until their queues know of it."""
        self._queues = queues
        self._journal = journal
        self._tidying = asyncio.Lock()
        """Held while files may be replaced."""
        self._unlisted: list[Path] = []
        self._damaged: set[tuple[Path, int]] = set()
        self._loop = asyncio.get_running_loop()
        try:
            self.files = [PageFile.open(pages.path_of(folder, number)) for number in listed]
            for path in set(pages.files_in(folder)).difference(file.path for file in self.files):
                path.unlink()
        except OSError as error:
            raise StoreError(f"cannot open the messages in {folder}: {error}") from error
        self._numbers = count(max(listed, default=0) + 1)
        queues.budget.disk = sum(file.size for file in self.files)
        queues.last_number = max([queues.last_number, *(file.last_number for file in self.files)])

    async def add(self, entries: Iterable[Entry]) -> None:
        """Writes a new file. The caller holds `writing`. `entries` is iterated on another thread."""
        new = await asyncio.to_thread(pages.write, self._new_path(), entries)
        self._list([*self.files, new])
        self._queues.has_garbage |= new.size < SMALL_FILE_BYTES

    async def read(self, queue: int, first: int, last: int, size: int) -> list[Published]:
        """The queue's next copies, until they have about this size. It is empty only if there are none."""

        def read(files: list[PageFile]) -> list[Published]:
            found: list[Published] = []
            number, room = first, size
            for file in files:
                for record in file.read(queue, number, self._on_damage) if file.last_number >= number else ():
                    number = record.copies[0].number + 1
                    if room <= 0 or number > last + 1:
                        return found
                    found.append(record)
                    room -= pages.size_of(record)
            return found

        while True:
            files = self.files
            try:
                return await asyncio.to_thread(read, files)
            except FileNotFoundError:
                if files is self.files:
                    raise

    async def collect_garbage(self, worthwhile_below: float) -> None:
        """Deletes unused files, and rewrites those whose live fraction is below the given one."""
        async with self._tidying:
            async with self.writing:
                files, self._queues.has_garbage = self.files, False
            shares = await asyncio.to_thread(lambda: {one: one.share_alive(self._is_alive) for one in files})
            if not all(shares.values()):
                self._list([one for one in self.files if shares.get(one, 1)])
            await self._delete_unlisted()
            alive = {one: share for one, share in shares.items() if share}
            for group in _worth_rewriting(alive, worthwhile_below):
                await self._rewrite(group, self._is_alive, {})

    async def sweep(self, revise: ReviseCopy, only: Collection[PageFile] | None = None) -> int:
        """Rewrites or removes copies in the files, and returns how many of them were still queued."""
        async with self._tidying:
            async with self.writing:
                files = [one for one in self.files if only is None or one in only]
            changed = sum([await self._sweep_file(file, revise) for file in files])
            await self._delete_unlisted()
            return changed

    async def queued(self) -> AsyncGenerator[tuple[Backlog, QueuedCopy]]:
        """Reads every copy that is still queued. Paging goes on meanwhile, and only tidying waits."""
        async with self._tidying:
            async with self.writing:
                files = self.files
            for file in files:
                entries = file.entries(self._on_damage)
                while batch := await asyncio.to_thread(list, islice(entries, ENTRIES_AT_ONCE)):
                    async for queue, record in in_turns(batch):
                        if self._is_alive(queue, record.copies[0].number):
                            stored = StoredMessage.read(record, read_stamp)
                            yield self._queues.with_pages[queue], QueuedCopy.read(record.copies[0], stored)

    async def _sweep_file(self, file: PageFile, revise: ReviseCopy) -> int:
        found: dict[int, dict[int, int]] = {}
        """For each queue, the bytes that each changed copy loses, by its number."""
        contents: dict[int, Content] = {}
        shared_payloads: dict[bytes, bytes] = {}
        entries = file.entries(self._on_damage)
        while batch := await asyncio.to_thread(lambda: list(islice(entries, ENTRIES_AT_ONCE))):
            async for queue, record in in_turns(batch):
                copy = QueuedCopy.read(record.copies[0], StoredMessage.read(record, read_stamp))
                backlog = self._queues.with_pages[queue] if self._is_alive(queue, copy.number) else None
                if (new := revise(backlog, copy)) is copy.stored:
                    continue
                found.setdefault(queue, {})[copy.number] = copy.stored.size - (new.size if new else 0)
                if new and backlog:
                    content = contents[copy.number] = content_of(new.message)
                    content.payload = shared_payloads.setdefault(content.payload, content.payload)
        if not found and not any(path == file.path for path, _ in self._damaged):
            return 0

        def keep(queue: int, number: int) -> bool:
            is_left = number in contents or number not in found.get(queue, ())
            return is_left and self._is_alive(queue, number)

        await self._rewrite([file], keep, contents)
        changed = 0
        async for queue, losses in in_turns(found.items()):
            if queued := [number for number in losses if self._is_alive(queue, number)]:
                removed = sum(number not in contents for number in queued)
                self._queues.with_pages[queue].left_pages(removed, sum(losses[number] for number in queued))
                changed += len(queued)
        return changed

    async def _rewrite(
        self, group: list[PageFile], keep: Callable[[int, int], bool], contents: Mapping[int, Content]
    ) -> None:
        lasts: dict[int, int] = {}

        def keep_paged(queue: int, number: int) -> bool:
            """Drops copies past the queue's paged range. A crash leaves them, and they would hide others."""
            if queue not in lasts:
                backlog = self._queues.with_pages.get(queue)
                lasts[queue] = paged.last if backlog and (paged := backlog.paged) else 0
            return number <= lasts[queue] and keep(queue, number)

        path = self._new_path()
        new = await asyncio.to_thread(pages.rewrite, group, path, keep_paged, self._on_damage, contents)
        start = self.files.index(group[0])
        self._list([*self.files[:start], new, *self.files[start + len(group) :]])
        self._queues.has_garbage |= new.size < SMALL_FILE_BYTES
        await self._delete_unlisted()

    def _is_alive(self, queue: int, number: int) -> bool:
        """Whether a copy is still queued. Safe on other threads, since a removed copy never returns."""
        backlog = self._queues.with_pages.get(queue)
        paged = backlog.paged if backlog else None
        return paged is not None and number >= paged.first

    def _list(self, files: list[PageFile]) -> None:
        self._unlisted += (file.path for file in set(self.files).difference(files))
        self.files = files
        self._queues.budget.disk = sum(file.size for file in files)
        self._journal.note(PageFiles([file.number for file in files]))

    async def _delete_unlisted(self) -> None:
        if self._unlisted:
            await self._journal.written()
        while self._unlisted:
            await asyncio.to_thread(self._unlisted[-1].unlink, missing_ok=True)
            self._unlisted.pop()

    def _new_path(self) -> Path:
        return pages.path_of(self.folder, next(self._numbers))

    def _on_damage(self, path: Path, queue: int) -> None:
        """Reports a damaged page once. It is skipped, so that the reader gets the rest of its queue."""

        def report() -> None:
            if (path, queue) not in self._damaged and (backlog := self._queues.with_pages.get(queue)):
                text = f"a page of {path} is damaged"
                self._queues.incidents.report("message lost", backlog.client_id, text)
            self._damaged.add((path, queue))

        self._loop.call_soon_threadsafe(report)


def _worth_rewriting(shares: dict[PageFile, float], below: float) -> Iterator[list[PageFile]]:
    """Groups the files to rewrite. Only neighbours are joined, so each queue stays in order."""
    groups: list[list[PageFile]] = [[]]
    for file, share in shares.items():
        is_candidate = share < below or file.size < SMALL_FILE_BYTES
        alive = sum(one.size * shares[one] for one in (*groups[-1], file))
        if not is_candidate or alive > JOINED_BYTES or len(groups[-1]) == JOINED_AT_MOST:
            groups.append([])
        if is_candidate:
            groups[-1].append(file)
    return (one for one in groups if len(one) >= JOINED_AT_LEAST or any(shares[file] < below for file in one))
