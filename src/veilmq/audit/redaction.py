"""This module removes an erased subject's id from unencrypted audit entries, such as those about users."""

import re
import secrets
from typing import Any

from msgspec import json
from sqlalchemy import ColumnElement, Connection, func, select

from veilmq.audit.chain import digest, plain_body
from veilmq.audit.entries import FILTER_FIELDS, NAME_FIELDS
from veilmq.store.rows import is_sqlite
from veilmq.store.schema import audit_entries as entries

MARK = "[erased]"


def mentions(connection: Connection, text: str) -> ColumnElement[bool]:
    """The condition that an unencrypted entry holds this text."""
    body, wanted = entries.c.body, json.encode(text)[1:-1]
    position = func.instr(body, wanted) if is_sqlite(connection) else func.pg_catalog.position(body, wanted)
    return position > 0


def redact(connection: Connection, subject: str, *, spare_names: bool = False) -> dict[int, str]:
    """Returns each changed entry's new digest. The chain keeps the old one, so the caller must log these."""
    changed, text = {}, re.escape(json.encode(subject)[1:-1])
    as_a_word = re.compile(rb"(?<![A-Za-z0-9])%b(?![A-Za-z0-9])" % text)
    query = select(entries).where(entries.c.subject.is_(None), mentions(connection, subject))
    for entry in connection.execute(query).all():
        details = json.decode(entry.body)
        cleaned = {
            field: value if spare_names and field in NAME_FIELDS else _without(subject, field, value)
            for field, value in details.items()
        }
        if entry.kind.startswith("fence.") and as_a_word.search(entry.body):  # Its shape may be their home.
            cleaned |= {"fence": MARK, "before": None, "after": None}
        if cleaned != details:
            new = plain_body(cleaned, secrets.token_bytes(12))
            values = {"body": new, "redacted": entry.redacted or digest(entry.body)}
            connection.execute(entries.update().where(entries.c.number == entry.number), values)
            changed[entry.number] = digest(new).hex()
    return changed


def _without(subject: str, field: str, value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _without(subject, name, item) for name, item in value.items()}
    if isinstance(value, list):
        return [_without(subject, field, item) for item in value]
    if isinstance(value, str) and field in FILTER_FIELDS:
        return "/".join(MARK if level == subject else level for level in value.split("/"))
    return MARK if field in NAME_FIELDS and value == subject else value
