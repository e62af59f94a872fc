"""The change log holds the latest rule changes in order, so that every gateway can catch up."""

import time
from typing import get_args

from msgspec import MsgspecError, Struct, msgpack
from sqlalchemy import Connection, func, select

from veilmq.policy.changes import Reserve
from veilmq.policy.purposes.reservations import Purposes, Reservation
from veilmq.store import rows
from veilmq.store.database import Revised, RuleChange
from veilmq.store.schema import change_log, gateways

VERSION = 2
KEPT_SECONDS = 3600
"""A gateway that has been away for longer loads everything anew."""

_RENAMED = {"PutScopePolicies": "PutCharter", "PutHolderCredentials": "PutDossiers"}
TAGS = {kind: _RENAMED.get(kind.__name__, kind.__name__) for kind in get_args(RuleChange)}
"""The stored name of each kind of change. It stays as it is when a class is renamed."""
_KINDS: dict[str, type[RuleChange]] = {tag: kind for kind, tag in TAGS.items()}


class _Reservation(Struct):
    """Compiled, `Reservation` no longer says what type its purposes are, so it cannot be decoded."""

    filter: str
    purposes: tuple[tuple[str, ...], tuple[str, ...]]
    max_age: int = 0


def append(connection: Connection, before: int, revised: Revised) -> None:
    """Revisions leave gaps, so each entry names the one before it."""
    now, earlier = time.time(), [before, *(revision for _, revision in revised)]
    records = [
        (revision, now, VERSION, TAGS[type(one)], msgpack.encode(one), previous)
        for (one, revision), previous in zip(revised, earlier, strict=False)
    ]
    rows.insert(connection, change_log, records)


def decode(version: int, kind: str, record: bytes) -> RuleChange | None:
    """Returns the change, or None if a newer release wrote it."""
    if version != VERSION:
        return None
    try:
        if _KINDS[kind] is Reserve:
            found = msgpack.decode(record, type=dict[str, _Reservation])["reservation"]
            return Reserve(Reservation(found.filter, Purposes(*found.purposes), 0, found.max_age))
        return msgpack.decode(record, type=_KINDS[kind])
    except (KeyError, MsgspecError):
        return None


def drop_applied(connection: Connection, *, older_than: float = 0) -> None:
    """Deletes the entries that every gateway with a lease has applied."""
    applied = select(func.min(gateways.c.applied)).where(gateways.c.live).scalar_subquery()
    is_old = [change_log.c.at < time.time() - older_than] if older_than else []
    connection.execute(change_log.delete().where(change_log.c.revision <= applied, *is_old))
