"""Saves the audit's export. The file appears only once it is complete."""

import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from tempfile import TemporaryDirectory

from veilmq.errors import Refused, Unreachable, VeilmqError

Progress = Callable[[int, int], object]
"""It is told how many entries have arrived, and how many there are."""

_TAIL = 1 << 16


def save(pieces: Iterable[bytes], path: Path, progress: Progress | None = None) -> int:
    """Takes the header line and then the other bytes. Returns the number of entries."""
    total, done, tail = 0, 0, b""
    try:
        with (
            TemporaryDirectory(dir=path.parent, prefix=".veilmq-") as scratch,
            Path(scratch, "draft").open("wb") as draft,
        ):
            for piece in pieces:
                total = total if tail else int(json.loads(piece)["entries"])
                draft.write(piece)
                done, tail = done + piece.count(b'{"entry":'), (tail + piece)[-_TAIL:]
                if progress:
                    progress(done, total)
            _check_end(tail.rstrip(b"\n").rpartition(b"\n")[2])
            draft.flush()
            os.fsync(draft.fileno())
            Path(draft.name).replace(path)
    except OSError as error:
        raise VeilmqError(f"cannot write {path}: {error.strerror}") from None
    return total


def _check_end(line: bytes) -> None:
    if line.startswith(b'{"error":') and line.endswith(b"}"):
        raise Refused(json.loads(line)["error"])
    if not (line.startswith(b'{"end":') and line.endswith(b"}")):
        raise Unreachable("the export was cut short: see the server's log, and try again")
