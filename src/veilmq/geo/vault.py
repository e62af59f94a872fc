"""What a device keeps between runs: its secret, where its dummies live, and a ledger of its draws."""

import json
import os
import secrets
from pathlib import Path

from veilmq.crypto.hashing import derive
from veilmq.errors import StoreError
from veilmq.geo.earth import Point

VERSION = 1
MAX_DRAWS = 1_000_000


class Vault:
    """The file has one JSON object on each line, and only grows. With no path, nothing is kept."""

    def __init__(self, path: Path | None = None, secret: bytes | None = None) -> None:
        self.secret = secret or secrets.token_bytes(32)
        self.centre: Point | None = None
        self._draws: set[str] = set()
        self._path = path
        try:
            if path and not self._create(path):
                self._read(path)
        except OSError as error:
            raise StoreError(f"cannot use {path} for this device's secret: {error.strerror}") from None

    @property
    def draws(self) -> int:
        """How many distinct reports have been made. The guarantee weakens with each."""
        return len(self._draws)

    def spend(self, report: Point, cap: int | None) -> bool:
        """Whether the report may be made. One that was made before costs nothing."""
        name = derive(self.secret, "draw", repr(tuple(report)), size=8).hex()
        if name not in self._draws:
            if self.draws >= (MAX_DRAWS if cap is None else cap):
                return False
            self._append({"draw": name})
            self._draws.add(name)
        return True

    def move(self, centre: Point) -> None:
        self._append({"centre": centre})
        self.centre = centre

    def _create(self, path: Path) -> bool:
        """Whole or not at all, and never over one that another process has just made."""
        if path.exists():
            return False
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        draft = path.with_name(f".{secrets.token_hex(8)}")
        try:
            with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
                file.write(json.dumps({"version": VERSION, "secret": self.secret.hex()}))
                file.flush()
                os.fsync(file.fileno())
            os.link(draft, path)
        except FileExistsError:
            return False
        finally:
            draft.unlink(missing_ok=True)
        return True

    def _read(self, path: Path) -> None:
        first, *rest = path.read_bytes().splitlines() or [b""]
        try:
            heading = json.loads(first)
            if heading["version"] != VERSION:
                raise StoreError(f"a newer veilmq wrote {path}: upgrade veilmq")
            if len(secret := bytes.fromhex(heading["secret"])) != len(self.secret):
                raise ValueError
        except (ValueError, KeyError, TypeError):
            # A new secret would draw anew for every place, so that is the user's decision.
            raise StoreError(
                f"{path} is damaged: restore it, or delete it to start with a new secret"
            ) from None
        self.secret = secret
        for line in rest:
            if line.endswith(b"}"):  # Or a crash cut it short.
                record = json.loads(line)
                self._draws.update([record["draw"]] if "draw" in record else [])
                self.centre = Point(*record["centre"]) if "centre" in record else self.centre

    def _append(self, record: dict[str, object]) -> None:
        try:
            if self._path:
                with self._path.open("a") as file:
                    file.write("\n" + json.dumps(record))
        except OSError as error:
            raise StoreError(f"cannot write {self._path}: {error.strerror}") from None
