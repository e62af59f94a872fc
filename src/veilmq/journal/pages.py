"""The page files, which hold the queues' backlog on disk. A file is written once, and never changed.

After the header come frames, as in the journal. Each holds a page, which is a run of one queue's copies, or
a large payload that pages share. The last frame is the index, and the last eight bytes say where that starts.
Every function here blocks.
"""

import os
import re
from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from heapq import merge
from operator import itemgetter
from pathlib import Path
from statistics import median_low
from typing import BinaryIO

from msgspec import Struct, msgpack
from msgspec.structs import replace

from veilmq.broker.journal import Content, Published
from veilmq.errors import StoreError
from veilmq.journal import segments
from veilmq.policy.wire.stamps import write_stamp

VERSION = 1
NAME = re.compile(r"\d{10}\.pages")
PAGE_BYTES = 65_536
SHARED_PAYLOAD_BYTES = 2048
"""A payload of this size is written once for all the queues in a file."""

_TITLE = b"veilmq pages\n"
_HEADER = _TITLE + bytes([VERSION])
_TRAILER_BYTES = 8
_RECORD_BYTES = 150
"""About what a copy takes on disk, apart from its topic and payload."""

Entry = tuple[int, Published]
"""A queue's name, and one copy with its message."""
OnDamage = Callable[[Path, int], object]
"""Called with the file and queue of a page that fails its checksum. That page is skipped."""


class _Page(Struct, array_like=True, gc=False):
    records: list[Published]
    payloads: dict[int, int]
    """For the position of a record whose payload is stored apart, the offset of that frame."""


class _Index(Struct, array_like=True):
    """Each list has an item for each page. They are sorted by queue, and then by number."""

    queues: list[int]
    last_numbers: list[int]
    offsets: list[int]
    sizes: list[int]
    """Each page's bytes, with its payloads."""
    half_expired_at: float | None = None


class PageFile:
    """Only the index is kept in memory, at 32 bytes for each page."""

    def __init__(self, path: Path, size: int, index: _Index) -> None:
        self.path = path
        self.number = int(path.stem)
        self.size = size
        self.half_expired_at = index.half_expired_at
        """When half of the messages that can expire have done so."""
        self.last_number = max(index.last_numbers + index.queues[-1:], default=0)
        self._queues = array("q", index.queues)
        self._last_numbers = array("q", index.last_numbers)
        self._offsets = array("q", index.offsets)
        self._sizes = array("q", index.sizes)

    @classmethod
    def open(cls, path: Path) -> "PageFile":
        if not path.exists():
            raise StoreError(f"{path} is missing: restore a backup")
        with path.open("rb") as file:
            header, size = file.read(len(_HEADER)), os.fstat(file.fileno()).st_size
            if header.startswith(_TITLE) and header > _HEADER:
                raise segments.too_new(path)
            file.seek(max(size - _TRAILER_BYTES, 0))
            offset = int.from_bytes(file.read())
            body = segments.read_frame(file.fileno(), offset) if header == _HEADER and offset < size else None
        if body is None:
            raise segments.damaged(path)
        return cls(path, size, msgpack.decode(body, type=_Index))

    def read(self, queue: int, first: int, on_damage: OnDamage) -> Iterator[Published]:
        """The queue's copies from this number on."""
        start, end = bisect_left(self._queues, queue), bisect_right(self._queues, queue)
        pages = range(bisect_left(self._last_numbers, first, start, end), end)
        for _, record in self._entries(pages, on_damage):
            if record.copies[0].number >= first:
                yield record

    def entries(self, on_damage: OnDamage) -> Iterator[Entry]:
        return self._entries(range(len(self._queues)), on_damage)

    def share_alive(self, is_alive: Callable[[int, int], bool]) -> float:
        """The part of the file whose pages are still needed, going by each page's queue and last number."""
        pages = zip(self._queues, self._last_numbers, self._sizes, strict=True)
        return sum(size for queue, last, size in pages if is_alive(queue, last)) / max(sum(self._sizes), 1)

    def _entries(self, pages: range, on_damage: OnDamage) -> Iterator[Entry]:
        if not pages:
            return
        payloads: dict[int, bytes | None] = {}
        with self.path.open("rb", buffering=0) as file:
            for page in pages:
                records = _read_page(file.fileno(), self._offsets[page], payloads)
                if records is None:
                    on_damage(self.path, self._queues[page])
                for record in records or ():
                    yield self._queues[page], record


def path_of(folder: Path, number: int) -> Path:
    return segments.path_of(folder, number, "pages")


def files_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*.pages") if NAME.fullmatch(path.name))


def refuse_damage(path: Path, _: int) -> None:
    raise StoreError(f"a page of {path} is damaged")


def size_of(record: Published) -> int:
    content = record.content
    return _RECORD_BYTES + len(content.topic) + len(content.payload) + len(content.properties)


def write(path: Path, entries: Iterable[Entry]) -> PageFile:
    """Takes entries that are sorted by queue and number. Returns once the file is on disk."""
    with _new_file(path) as file:
        writer = _Writer(file)
        for queue, record in entries:
            writer.add(queue, record)
        index = writer.finish()
        size = file.tell()
    return PageFile(path, size, index)


def rewrite(
    files: Sequence[PageFile],
    path: Path,
    keep: Callable[[int, int], bool],
    on_damage: OnDamage,
    contents: Mapping[int, Content],
) -> PageFile:
    """Joins neighbouring files. `keep` is asked with each copy's queue and number.

    `contents` has the new content of some copies, by their numbers.
    """

    def kept() -> Iterator[Entry]:
        for queue, record in merge(*(file.entries(on_damage) for file in files), key=itemgetter(0)):
            number = record.copies[0].number
            if keep(queue, number):
                record.content = contents.get(number, record.content)
                yield queue, record

    return write(path, kept())


@contextmanager
def _new_file(path: Path) -> Iterator[BinaryIO]:
    try:
        path.parent.mkdir(0o700, exist_ok=True)
        path.touch(0o600)
        with path.open("wb", buffering=1 << 20) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        segments.sync_path(path.parent)
    except BaseException:
        path.unlink(missing_ok=True)
        raise


def _read_page(descriptor: int, offset: int, payloads: dict[int, bytes | None]) -> list[Published] | None:
    body = segments.read_frame(descriptor, offset)
    if body is None:
        return None
    page = msgpack.decode(body, type=_Page)
    for position, start in page.payloads.items():
        payload = payloads[start] = payloads.get(start) or segments.read_frame(descriptor, start)
        if payload is None:
            return None
        page.records[position].content.payload = payload
    return page.records


class _Writer:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._offset = file.write(_HEADER)
        self._encode = msgpack.Encoder(enc_hook=write_stamp).encode
        self._index = _Index([], [], [], [])
        self._payloads: dict[bytes, int] = {}
        self._expiries: list[float] = []
        self._page = _Page([], {})
        self._queue = self._number = self._page_bytes = 0

    def add(self, queue: int, record: Published) -> None:
        content, number = record.content, record.copies[0].number
        if queue == self._queue and number <= self._number:
            return  # A crash in the middle of a page-out leaves a copy in two files.
        if queue != self._queue or self._page_bytes >= PAGE_BYTES:
            self._end_page()
        self._queue, self._number = queue, number
        self._page_bytes += size_of(record)
        if len(content.payload) >= SHARED_PAYLOAD_BYTES:
            if content.payload not in self._payloads:
                self._payloads[content.payload] = self._write_frame(content.payload)
            self._page.payloads[len(self._page.records)] = self._payloads[content.payload]
            record = replace(record, content=replace(content, payload=b""))
        if record.expires_at is not None:
            self._expiries.append(record.expires_at)
        self._page.records.append(record)

    def finish(self) -> _Index:
        self._end_page()
        self._index.half_expired_at = median_low(self._expiries) if self._expiries else None
        self._file.write(self._write_frame(self._encode(self._index)).to_bytes(_TRAILER_BYTES))
        return self._index

    def _end_page(self) -> None:
        if self._page.records:
            self._index.queues.append(self._queue)
            self._index.last_numbers.append(self._number)
            self._index.offsets.append(self._write_frame(self._encode(self._page)))
            self._index.sizes.append(self._page_bytes)
            self._page, self._page_bytes = _Page([], {}), 0

    def _write_frame(self, body: bytes) -> int:
        offset = self._offset
        self._offset += self._file.write(segments.frame(body, offset))
        return offset
