"""This module stores the subjects' keys for pseudonyms, and the pseudonyms that readers have been given."""

from collections.abc import Mapping
from typing import NamedTuple

from sqlalchemy import Connection, select

from veilmq.policy.views.pseudonyms import Issued
from veilmq.store import rows
from veilmq.store.schema import pseudonym_keys, pseudonyms


class IssuedPseudonym(NamedTuple):
    reader: str
    pseudonym: str
    place: str
    first: int


def read_keys(connection: Connection) -> dict[str, bytes]:
    return {tag: bytes.fromhex(key) for tag, key in rows.fetch(connection, select(pseudonym_keys))}


def add_keys(connection: Connection, keys: Mapping[str, bytes]) -> None:
    rows.insert(connection, pseudonym_keys, [(tag, key.hex()) for tag, key in keys.items()], "NOTHING")


def destroy_key(connection: Connection, tag: str) -> None:
    rows.delete(connection, pseudonym_keys, tag=tag)


def record(connection: Connection, issued: Issued, now: float) -> None:
    """Rows go in in one order, so that two gateways cannot wait for each other."""
    rows.insert(connection, pseudonyms, [(*key, issued[key], int(now)) for key in sorted(issued)], "NOTHING")


def issued_for(connection: Connection, tag: str) -> list[IssuedPseudonym]:
    _, *columns = pseudonyms.c
    return sorted(
        IssuedPseudonym(*row)
        for row in rows.fetch(connection, select(*columns).where(pseudonyms.c.tag == tag))
    )


def forget(connection: Connection, tag: str, reader: str | None = None) -> None:
    """Deletes what was issued about a subject, and to the reader of that name."""
    rows.delete(connection, pseudonyms, tag=tag)
    if reader is not None:
        rows.delete(connection, pseudonyms, reader=reader)
