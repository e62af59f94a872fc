"""Small JSON files that name their format and version: keys, and what an authority knows."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import ClassVar, Self

import msgspec

from veilmq.errors import SettingsError, VeilmqError
from veilmq.folder import write_privately
from veilmq.text_file import read_text

VERSION = 1
MAX_SIZE = 256 << 20

AnyPath = str | os.PathLike[str]


class _Heading(msgspec.Struct):
    format: str
    version: int


class Document(msgspec.Struct):
    FORMAT: ClassVar[str]
    SECRET: ClassVar[bool] = True

    def __repr__(self) -> str:
        return f"<{self.FORMAT}>"

    @classmethod
    def load(cls, path: AnyPath) -> Self:
        text = read_text(path := Path(path), MAX_SIZE)
        try:
            heading = msgspec.json.decode(text, type=_Heading)
            if heading.format != cls.FORMAT:
                raise SettingsError(f"{path} is a {heading.format[:40]!r} file: give a {cls.FORMAT!r} file")
            if heading.version != VERSION:
                raise SettingsError(f"a newer veilmq wrote {path}: upgrade veilmq")
            document = msgspec.json.decode(text, type=cls)
        except (msgspec.DecodeError, RecursionError):
            raise SettingsError(
                f"{path} is damaged, or is not a {cls.FORMAT!r} file: copy it again"
            ) from None
        # A group may read it, as a container's mounted secret needs.
        if cls.SECRET and path.is_file() and path.stat().st_mode & 0o027:
            raise SettingsError(f"{path} is secret, but others can use it: run `chmod 600 {path}`")
        return document

    @classmethod
    def given(cls, given: "Self | AnyPath") -> Self:
        return given if isinstance(given, Document) else cls.load(given)

    def save(self, path: AnyPath) -> None:
        """Whole or not at all."""
        fields = {"format": self.FORMAT, "version": VERSION, **msgspec.to_builtins(self)}
        write_privately(Path(path), msgspec.json.encode(fields).decode() + "\n")
        if not self.SECRET:
            Path(path).chmod(0o644)


def check_absent(*paths: Path) -> None:
    for path in paths:
        if os.path.lexists(path):
            raise VeilmqError(f"{path} exists, and would be lost: choose another name, or move it away")


def with_ending(name: AnyPath, ending: str) -> Path:
    """`home` and `home.stream` both mean `home.stream`."""
    path = Path(name)
    return path if path.name.endswith(ending) else Path(f"{path}{ending}")


@contextmanager
def turn_at(path: Path) -> Iterator[None]:
    """Processes that change one file take turns. The lock is its folder's, since the file gets replaced."""
    try:
        folder = os.open(path.parent, os.O_RDONLY)
    except OSError as error:
        raise SettingsError(f"cannot use the folder {path.parent}: {error.strerror}") from None
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        yield
    finally:
        os.close(folder)
