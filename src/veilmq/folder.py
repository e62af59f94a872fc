"""The data folder: its lock, the admin token, and the file that tells commands the server's addresses."""

import fcntl
import json
import os
import secrets
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from urllib.parse import parse_qsl, urlencode

from veilmq.errors import Unreachable, VeilmqError

NOTE_VERSION = 1
EMPTY_NOTE_PREFIX = "server.json,"
"""On a full disk the addresses are kept in the name of an empty file with this prefix."""
LOCK_TIMEOUT = 0.3
"""Seconds to wait for the lock, which a command holds briefly while it looks for the server."""


def default_path() -> Path:
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share") / "veilmq"


@dataclass(frozen=True, slots=True)
class Addresses:
    mqtt: str
    http: str
    fingerprint: str = ""
    """The SHA-256 digest of the HTTP port's certificate, if it has one."""


class DataFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.database = path / "veilmq.db"
        self.messages = path / "messages"
        self.token_file = path / "admin.token"
        self.store_note = path / "store.json"
        self._lock = path / "lock"
        self._note = path / "server.json"

    @contextmanager
    def held(self) -> Iterator[None]:
        """Locks the folder. The lock ends with the process, so a killed server needs no clean-up."""
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = os.open(self._lock, os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            raise VeilmqError(
                f"cannot use {self.path} for data: {error.strerror}. Choose another with --data"
            ) from None
        try:
            deadline = time.monotonic() + LOCK_TIMEOUT
            while not try_lock(lock, fcntl.LOCK_EX):
                if time.monotonic() > deadline:
                    raise VeilmqError(
                        f"another server is already using {self.path}: stop it, or give another --data"
                    )
                time.sleep(0.02)
            self._remove_notes()
            try:
                yield
            finally:
                self._remove_notes()
        finally:
            os.close(lock)

    def check_has_own_store(self, advice: str) -> None:
        if self.store_note.exists():
            raise VeilmqError(
                f"the rules of {self.path} are in PostgreSQL: {advice}. "
                f"To part the two, delete {self.store_note}"
            )

    def ensure_token(self) -> str:
        if not self.token_file.exists() or not self.token():
            write_privately(self.token_file, secrets.token_urlsafe(32) + "\n")
        return self.token()

    def token(self) -> str:
        try:
            return self.token_file.read_text(encoding="utf-8-sig").strip()
        except (OSError, UnicodeDecodeError) as error:
            raise VeilmqError(f"cannot read the admin token: {error}") from None

    def announce(self, addresses: Addresses) -> None:
        fields = {"version": NOTE_VERSION, **asdict(addresses)}
        if not addresses.fingerprint:
            del fields["fingerprint"]
        self._remove_notes()
        try:
            write_privately(self._note, json.dumps(fields))
        except VeilmqError as error:
            try:
                (self.path / (EMPTY_NOTE_PREFIX + urlencode(fields))).touch(0o600)
            except OSError:
                raise error from None

    def running_server(self) -> Addresses:
        """Returns the server's addresses. It checks the lock, so no token is sent to a stale port."""
        try:
            with self._lock.open("rb") as lock:
                stopped = try_lock(lock.fileno(), fcntl.LOCK_SH)
            if not stopped:
                note = self._read_note()
                return Addresses(note["mqtt"], note["http"], note.get("fingerprint", ""))
        except PermissionError:
            raise VeilmqError(f"cannot read {self.path}: run this as the user who runs the server") from None
        except (FileNotFoundError, NotADirectoryError):
            pass
        raise Unreachable(
            f"no server is running on {self.path}: start one with `veilmq serve`, or check --data"
        )

    def _read_note(self) -> dict[str, str]:
        if empty := next(self.path.glob(f"{EMPTY_NOTE_PREFIX}*"), None):
            return dict(parse_qsl(empty.name.removeprefix(EMPTY_NOTE_PREFIX), keep_blank_values=True))
        note: dict[str, str] = json.loads(self._note.read_bytes())
        return note

    def _remove_notes(self) -> None:
        for note in [self._note, *self.path.glob(f"{EMPTY_NOTE_PREFIX}*")]:
            note.unlink(missing_ok=True)


def try_lock(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def write_privately(path: Path, text: str) -> None:
    try:
        write_atomically(path, text)
    except OSError as error:
        raise VeilmqError(f"cannot write {path}: {error.strerror}") from None


def write_atomically(path: Path, text: str, *, overwrite: bool = True) -> None:
    """Writes a file that only its owner can read. A crash leaves the old content or the new, never a part."""
    descriptor, draft = tempfile.mkstemp(prefix=f".{path.name[:100]}.", dir=path.parent)
    try:
        with os.fdopen(descriptor, "w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(descriptor)
        put_in_place = os.replace if overwrite else os.link
        put_in_place(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
