"""These queries search the audit's changes, and find the entry that a change has superseded."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from heapq import merge
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, Row, and_, or_

from veilmq.audit import chain
from veilmq.audit.entries import CONSENT, FILTER_FIELDS, NAME_FIELDS
from veilmq.audit.redaction import MARK, mentions
from veilmq.audit.reports import CHANGES, Entry, entry_of
from veilmq.store import schema

MAX_EXAMINED = 3000
"""An entry about a subject must be decrypted to be searched, so one search reads no more than these."""

_IDENTIFIED_BY = {
    "reservation": ("filter",),
    "view": ("filter", "purpose"),
    "field": ("filter",),
    "template": ("template",),
    "purpose": ("path",),
    "presubscription": ("client_id", "filter", "owner"),
    "binding": ("filter", "device", "starts"),
    "user": ("user",),
    "issuer": ("issuer",),
    "system": ("user",),
    "setting": (),
}
_WHOLESALE = {"reservation": ("policy.cleared", "snapshot.restored"), "presubscription": ("policy.cleared",)}
_entries = schema.audit_entries.c


@dataclass(frozen=True, slots=True)
class AuditQuery:
    filter: str = ""
    """A part of a topic filter or a template."""
    user: str = ""
    """The exact name of whoever made the change, or of the user or client that it is about."""
    subject: str = ""
    kind: str = ""
    """A kind, such as `user.put`, or its first part."""
    since: float | None = None
    until: float | None = None

    def conditions(self, connection: Connection) -> Iterator[ColumnElement[bool]]:
        for text in filter(None, [self.filter, self.user]):
            yield or_(_entries.subject.is_not(None), mentions(connection, text))
        if self.filter:
            yield _entries.kind != CONSENT
        if self.subject:
            yield schema.subjects.c.name == self.subject
        if self.kind:
            yield or_(_entries.kind == self.kind, _entries.kind.startswith(f"{self.kind}.", autoescape=True))
        if self.since is not None:
            yield _entries.at >= int(self.since * 1000)
        if self.until is not None:
            yield _entries.at < int(self.until * 1000)

    def matches(self, entry: Entry) -> bool:
        filters = _texts(entry.details, FILTER_FIELDS | {"template"})
        if self.filter and not any(self.filter in one for one in filters):
            return False
        return not self.user or self.user in _texts(entry.details, NAME_FIELDS)


class Found(NamedTuple):
    entries: list[Entry]
    rest: list[int]
    """If there may be more, this is the number of the last entry that was read in each chain."""


def search(connection: Connection, query: AuditQuery, size: int, below: Sequence[int] = ()) -> Found:
    """Returns the matching changes, newest first. `below` continues an earlier search from its `rest`."""
    read = {number // chain.SPAN: number for number in below}
    found: list[Entry] = []
    for count, row in enumerate(
        _newest(connection, list(query.conditions(connection)), read, MAX_EXAMINED + 1)
    ):
        is_match = query.matches(entry := entry_of(row))
        if count == MAX_EXAMINED or (is_match and len(found) == size):
            return Found(found, sorted(read.values()))
        if is_match:
            found.append(entry)
        read[row.number // chain.SPAN] = row.number
    return Found(found, [])


def entry_numbered(connection: Connection, number: int) -> Entry | None:
    row = connection.execute(CHANGES.where(_entries.number == number)).first()
    return entry_of(row) if row else None


def superseded_by(connection: Connection, entry: Entry) -> Entry | None:
    """Returns the last earlier entry about the same rule, if the audit still knows it.

    An entry stores no copy of what it replaces, so an erasure has no second place to clean.
    """
    family = entry.kind.partition(".")[0]
    identity = _identity(entry)
    if identity is None or any(MARK in str(one) for one in identity.values()):
        return None
    is_plain = and_(
        _entries.subject.is_(None),
        *(mentions(connection, one) for one in identity.values() if isinstance(one, str)),
    )
    own = [] if entry.subject is None else [schema.subjects.c.name == entry.subject]
    of_the_rule = and_(_entries.kind.startswith(f"{family}."), or_(is_plain, *own))
    wholesale = _WHOLESALE.get(family, ())
    conditions = [
        or_(of_the_rule, _entries.kind.in_(wholesale)),
        or_(chain.of_gateway(_entries.number, entry.number // chain.SPAN), _entries.at <= entry.at * 1000),
    ]
    for row in _newest(connection, conditions, {entry.number // chain.SPAN: entry.number}, MAX_EXAMINED):
        earlier = entry_of(row)
        if earlier.kind in wholesale:
            return None
        if _identity(earlier) == identity:
            return earlier
    return None


def _identity(entry: Entry) -> dict[str, Any] | None:
    family = entry.kind.partition(".")[0]
    if family not in _IDENTIFIED_BY or not entry.details:
        return None
    if family == "setting":
        return {name: name for name in entry.details.keys() - {"by", "revision"}}
    return {name: entry.details.get(name) for name in _IDENTIFIED_BY[family]}


def _newest(
    connection: Connection, conditions: list[ColumnElement[bool]], below: Mapping[int, int], most: int
) -> Iterator[Row[Any]]:
    query = CHANGES.where(*conditions).order_by(_entries.number.desc()).limit(most)
    chains = (
        query.where(_entries.number.between(one * chain.SPAN, below.get(one, (one + 1) * chain.SPAN) - 1))
        for one in chain.gateways_with_chains(connection)
    )
    return merge(*(connection.execute(one).all() for one in chains), key=lambda row: -row.at)


def _texts(value: Any, fields: frozenset[str], field: str = "") -> Iterator[str]:
    """Yields the texts that stand in these fields, at any depth."""
    if isinstance(value, dict):
        for name, inner in value.items():
            yield from _texts(inner, fields, name)
    elif isinstance(value, list):
        for inner in value:
            yield from _texts(inner, fields, field)
    elif isinstance(value, str) and field in fields:
        yield value
