"""The files of the embedded broker's journal.

A file is a header and then one frame for each commit. `N.snapshot` stands for all files up to number N,
and the `N.log` files with higher numbers follow it.
"""

import logging
import mmap
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from struct import Struct
from zlib import crc32

import msgspec

from veilmq.broker.journal import Record
from veilmq.errors import StoreError
from veilmq.policy.wire.stamps import write_stamp

VERSION = 2
NAME = re.compile(r"\d{10}\.(log|snapshot)")

_TITLE = b"veilmq journal\n"
_HEADER = _TITLE + bytes([VERSION])
_READABLE_HEADERS = _TITLE + b"\x01", _HEADER
"""Version 2 added kinds of records, and changed none."""
_MARK = b"\xf5VQ\xc1"
_FRAME = Struct("!4sQI")
"""The mark, the length of the body, and its CRC-32. The body is a MessagePack array of records."""
_MAX_FRAME = 1 << 30

log = logging.getLogger("veilmq")
_encoder = msgspec.msgpack.Encoder(enc_hook=write_stamp)
_decoder = msgspec.msgpack.Decoder(list[Record])


def encode(records: Sequence[Record]) -> bytes:
    return _encoder.encode(records)


def frame(body: bytes, position: int) -> bytes:
    return _FRAME.pack(_MARK, len(body), _checksum(body, position)) + body


def read_frame(descriptor: int, position: int) -> bytes | None:
    """The body of the frame at this offset in a file, or None if it is damaged."""
    head = os.pread(descriptor, _FRAME.size, position).ljust(_FRAME.size)
    mark, length, checksum = _FRAME.unpack(head)
    if mark != _MARK or length > _MAX_FRAME:
        return None
    body = os.pread(descriptor, length, position + _FRAME.size)
    return body if _checksum(body, position) == checksum else None


def _checksum(body: bytes, position: int) -> int:
    """The CRC is seeded with the frame's offset, so a frame inside a payload does not pass for one."""
    return crc32(body, position & 0xFFFF_FFFF)


def too_new(path: Path) -> StoreError:
    return StoreError(f"a newer veilmq wrote {path}: upgrade veilmq")


def damaged(path: Path, where: str = "") -> StoreError:
    advice = f"restore a backup, or move {path.parent} away to start with no queued or retained messages"
    return StoreError(f"{path} is damaged{where}: {advice}")


def path_of(folder: Path, number: int, kind: str) -> Path:
    return folder / f"{number:010}.{kind}"


def current_files(folder: Path) -> list[Path]:
    """The newest snapshot, if there is one, and the logs after it."""
    files = sorted(path for path in folder.glob("*") if NAME.fullmatch(path.name))
    snapshots = [index for index, path in enumerate(files) if path.suffix == ".snapshot"]
    return files[snapshots[-1] :] if snapshots else files


def is_appendable(path: Path) -> bool:
    """Whether the file is a log of this version."""
    with path.open("rb") as file:
        return path.suffix == ".log" and file.read(len(_HEADER)) == _HEADER


def read(files: Sequence[Path], *, mend: bool = False) -> Iterator[Record]:
    """With `mend`, a commit that a crash cut short is cut off the last log. It was never acknowledged."""
    for position, path in enumerate(files):
        expected = int(files[position - 1].stem) + 1 if position else 1
        if path.suffix == ".log" and int(path.stem) != expected:
            raise StoreError(f"{path_of(path.parent, expected, 'log')} is missing: restore a backup")
        yield from _read_file(path, mend=mend and path == files[-1] and path.suffix == ".log")


def _read_file(path: Path, *, mend: bool) -> Iterator[Record]:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if data[: len(_TITLE)] == _TITLE and data[: len(_HEADER)] > _HEADER:
            raise too_new(path)
        position = len(_HEADER) if data[: len(_HEADER)] in _READABLE_HEADERS else 0
        while position and (body := _body_at(data, position)) is not None:
            yield from _decoder.decode(body)
            position += _FRAME.size + len(body)
        if position == len(data):
            return
        if not (mend and position) or _valid_frame_after(data, position):
            raise damaged(path, f" at byte {position}")
        torn = len(data) - position
        log.warning("dropped the last %d bytes of %s: a commit that was cut short", torn, path)
    os.truncate(path, position)


def _body_at(data: mmap.mmap, position: int) -> bytes | None:
    start = position + _FRAME.size
    if start > len(data):
        return None
    mark, length, checksum = _FRAME.unpack_from(data, position)
    if mark != _MARK or not 0 < length <= len(data) - start:
        return None
    body = data[start : start + length]
    return body if _checksum(body, position) == checksum else None


def _valid_frame_after(data: mmap.mmap, position: int) -> bool:
    """Whether a valid frame follows. Only the last commit can be torn, so that would mean damage."""
    while (position := data.find(_MARK, position + 1)) > 0:
        if _body_at(data, position) is not None:
            return True
    return False


class Appender:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._descriptor = os.open(path, os.O_WRONLY)
        self.size = os.fstat(self._descriptor).st_size
        self._has_failed_write = False

    @classmethod
    def create(cls, path: Path) -> "Appender":
        """The file appears with its header, or not at all."""
        draft = path.with_suffix(".draft")
        write_file(draft, iter(()))
        try:
            publish_file(draft, path)
            return cls(path)
        except OSError:
            path.unlink(missing_ok=True)  # Otherwise the previous log would no longer be the last.
            raise

    def append(self, body: bytes) -> None:
        """Returns once it is on disk. After a failure, the file is as it was."""
        self.truncate_failed_write()
        data = frame(body, self.size)
        try:
            written = 0
            while written < len(data):
                written += os.pwrite(self._descriptor, memoryview(data)[written:], self.size + written)
            getattr(os, "fdatasync", os.fsync)(self._descriptor)
        except OSError:
            self._has_failed_write = True
            with suppress(OSError):
                self.truncate_failed_write()
            raise
        self.size += len(data)

    def truncate_failed_write(self) -> None:
        if self._has_failed_write:
            os.ftruncate(self._descriptor, self.size)
            os.fsync(self._descriptor)
            self._has_failed_write = False

    def close(self) -> None:
        os.close(self._descriptor)


def write_file(path: Path, bodies: Iterator[bytes]) -> None:
    path.touch(0o600)
    with path.open("wb") as file:
        file.write(_HEADER)
        for body in bodies:
            file.write(frame(body, file.tell()))
        file.flush()
        os.fsync(file.fileno())


def publish_file(draft: Path, path: Path) -> None:
    draft.replace(path)
    sync_path(path.parent)


def sync_path(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
