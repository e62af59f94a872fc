"""Decides what an export may show of an entry.

A template makes a subject's id of any topic level, so no list of ids is complete. Therefore this module
lists what is safe, and leaves out the rest, including any field that it does not know.
"""

import hmac
import re
import secrets
from collections.abc import Callable, Collection, Mapping
from typing import Any

from sqlalchemy import Connection, select

from veilmq.store import schema
from veilmq.store.tables import subjects

MAX_ITEMS = 100
MAX_CACHED = 10_000
MAX_TEXT = 200

_NUMBERS = frozenset(
    {"revision", "backup_revision", "minute", "rows", "through", "max_age", "starts", "ends", "seconds"}
    | {"messages", "observe", "prohibit_ancestors", "require_stamp", "allow_without_reservation", "admin"}
    | {"new_password", "requires_new_consent"}
)
_OWN_WORDS = {
    "counts": {"digest"},
    "pruned": {"link"},
    "flow": {"outcome", "reason"},
    "server.started": {"version", "mode"},
    "setting.put": {"mode"},
    "user.put": {"status"},
    "purpose.put": {"basis"},
    "audit-key.rotated": {"public_key"},
    "notice.added": {"version", "sha256"},
    "subject.erased": {"reference"},
    "erasure.confirmed": {"reference"},
}
"""The fields of each kind whose text the server chooses itself."""
_EVIDENCE = "notice", "given"
_NAMES = frozenset({"by", "reader", "user"})
_PURPOSES = frozenset({"purpose", "path", "allow", "prohibit", "purposes", "default_purpose"})
_BUILT_IN_NAMES = frozenset({"", "anonymous", ":admin-token", ":subject", ":restore", ":server"})
_WORD = re.compile(r"[^\W_]+")


class Screen:
    """It replaces names, and purposes that only a client has stated, with aliases for one export."""

    def __init__(
        self, connection: Connection, names: Collection[str], is_erased: Callable[[str], bool]
    ) -> None:
        self._names = {*names, *_BUILT_IN_NAMES}
        self._is_erased = is_erased
        self._purposes = _recorded_purposes(connection)
        self._alias_key = secrets.token_bytes(32)
        self._has_id: dict[str, bool] = {}

    def shown(self, connection: Connection, kind: str, details: Mapping[str, Any]) -> dict[str, Any]:
        safe: dict[str, Any] = {}
        for field, value in details.items():
            if field in _OWN_WORDS.get(kind, ()) or (field in _NUMBERS and isinstance(value, int | float)):
                safe[field] = value
            elif field in _NAMES or field in _PURPOSES:
                safe[field] = self._text(
                    connection, value, self._names if field in _NAMES else self._purposes
                )
            elif field == "reservation" and value is None:
                safe[field] = None
            elif field == "language" and kind == "notice.added":
                safe[field] = self._text(connection, value, [value])  # A short id is a valid tag.
            elif field == "evidence":
                safe[field] = [
                    one and {name: one[name] for name in _EVIDENCE if name in one}
                    for one in value[:MAX_ITEMS]
                ]
            elif field == "acts":
                self._purposes.update(purpose for purpose, *_ in value[:MAX_ITEMS])
                safe[field] = [
                    [self._text(connection, purpose, self._purposes), act, until]
                    for purpose, act, until, *_ in value[:MAX_ITEMS]
                ]
                if len(value) > MAX_ITEMS:
                    safe["more_acts"] = len(value) - MAX_ITEMS
        return safe

    def has_id(self, connection: Connection, text: str) -> bool:
        """Whether the text, or a run of its words, is the id of a known or an erased subject."""
        if text not in self._has_id:
            if len(self._has_id) >= MAX_CACHED:
                self._has_id.clear()
            words = list(_WORD.finditer(text))
            runs = {text[one.start() : last.end()] for at, one in enumerate(words) for last in words[at:]}
            parts = {text, *text.split("/"), *runs}
            parts |= {spelling for part in parts for spelling in (part.lower(), part.title(), part.upper())}
            self._has_id[text] = bool(subjects.find(connection, parts)) or any(map(self._is_erased, parts))
        return self._has_id[text]

    def _text(self, connection: Connection, value: object, allowed: Collection[str]) -> Any:
        if isinstance(value, list):
            return [self._text(connection, item, allowed) for item in value[:MAX_ITEMS]]
        if not isinstance(value, str):
            return None
        if value in allowed and len(value) <= MAX_TEXT and not self.has_id(connection, value):
            return value
        return "#" + hmac.digest(self._alias_key, value.encode(), "sha256")[:8].hex()


def _recorded_purposes(connection: Connection) -> set[str]:
    """The purposes that the catalogue or a reservation has. Those of consents are added as they come."""
    found = set(subjects.read_catalog(connection).listings)
    for row in connection.execute(select(schema.reservations)):
        found.update(row.allowed, row.prohibited)
    return found
