"""These queries report from the audit who got how much of whose data, and which rules were changed."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from heapq import merge
from itertools import islice, zip_longest
from math import inf
from typing import Any, NamedTuple

from msgspec import json
from sqlalchemy import (
    BigInteger,
    ColumnElement,
    Connection,
    Row,
    Select,
    Table,
    exists,
    func,
    literal_column,
    select,
)

from veilmq.audit import chain
from veilmq.audit.entries import CONSENT
from veilmq.audit.redaction import MARK
from veilmq.audit.writer import Flow
from veilmq.errors import quoted, refused
from veilmq.policy.consent.states import ConsentAction
from veilmq.policy.purposes.paths import covers
from veilmq.store import rows, schema
from veilmq.store.schema import audit_counts, audit_entries, audit_open_counts
from veilmq.store.tables import subjects
from veilmq.store.tables.subjects import SubjectRef

MAX_GROUPS = 1_000_000
PERIODS = {"minute": 60, "hour": 3600, "day": 86_400}
CHANGES = (
    select(audit_entries, schema.subjects.c.name, schema.subjects.c.key)
    .outerjoin(schema.subjects, schema.subjects.c.ref == audit_entries.c.subject)
    .where(audit_entries.c.kind.not_in([chain.COUNTS, chain.FLOW, chain.DAY]))
)


@dataclass(frozen=True, slots=True)
class ReportFilter:
    """The filters and grouping of a report."""

    subject: str | None = None
    reader: str | None = None
    purpose: str | None = None
    since: float | None = None
    until: float | None = None
    after_withdrawal: bool = False
    period: int = 0
    """Seconds to group by, or 0 for one line over the whole time."""


@dataclass(slots=True)
class ReportLine:
    """One row of a report: the counts for a reader, purpose, subject and period."""

    reader: str
    purpose: str | None
    subject: str | None
    period: int | None
    delivered: int = 0
    withheld: int = 0
    would_withhold: int = 0
    """How many of the delivered messages passed only because the server was in observe mode."""
    first_delivered: float | None = None
    last_delivered: float | None = None
    reasons: dict[str, int] = field(default_factory=dict)
    reservations: set[str] = field(default_factory=set)

    def add(self, flow: Flow, first: int, last: int, count: int) -> None:
        self.reasons[flow.reason] = self.reasons.get(flow.reason, 0) + count
        self.reservations.update(filter(None, [flow.reservation]))
        if flow.outcome == "withheld":
            self.withheld += count
            return
        self.delivered += count
        if flow.outcome == "observed":
            self.would_withhold += count
        self.first_delivered = min(self.first_delivered or inf, first)
        self.last_delivered = max(self.last_delivered or 0, last)


class Entry(NamedTuple):
    number: int
    at: float
    kind: str
    subject: str | None
    details: dict[str, Any]


class Deliveries(NamedTuple):
    flow: Flow
    revision: int
    """The revision of the subject's latest consent event when these were decided."""
    first: int
    last: int
    messages: int


def report(connection: Connection, question: ReportFilter) -> list[ReportLine]:
    about, revision = None, 0
    if question.subject is not None:
        about = subjects.find(connection, [question.subject]).get(question.subject)
    if question.after_withdrawal:
        revision = _last_withdrawal(connection, question)
    if question.subject is not None and about is None:
        return []
    queries = (_sums(table, question, about, revision) for table in (audit_counts, audit_open_counts))
    sums = [row for query in queries for row in rows.fetch(connection, query)]
    if len(sums) > MAX_GROUPS:
        raise refused(f"the report would have over {MAX_GROUPS} lines: name a subject, or a shorter time")
    flows = flows_numbered(connection, {number for _, number, *_ in sums})
    names = _names(connection, {ref for ref, *_ in sums})
    lines: dict[tuple[str, str, int, int], ReportLine] = {}
    for ref, number, period, first, last, count in sums:
        flow = flows.get(number)  # It is gone only while its day is being pruned.
        if not flow or question.reader not in (None, flow.reader):
            continue
        if question.purpose is None or covers([question.purpose], flow.purpose or ""):
            key = flow.reader, flow.purpose or "", ref, period
            if key not in lines:
                subject = None if ref == chain.NO_SUBJECT else names.get(ref, MARK)
                lines[key] = ReportLine(flow.reader, flow.purpose, subject, period or None)
            lines[key].add(flow, first, last, count)
    return sorted(
        lines.values(), key=lambda one: (one.period or 0, one.subject or "", one.reader, one.purpose or "")
    )


def deliveries_by_revision(connection: Connection, subject: str) -> list[Deliveries]:
    """Lists what went out about a subject, apart for each of their consent revisions."""
    if not (about := subjects.find(connection, [subject]).get(subject)):
        return []
    sums = []
    for table in audit_counts, audit_open_counts:
        query = (
            _sums(table, ReportFilter(), about, 0).add_columns(table.c.revision).group_by(table.c.revision)
        )
        sums += rows.fetch(connection, query)
    flows = flows_numbered(connection, {number for _, number, *_ in sums})
    return [
        Deliveries(flow, revision, first, last, count)
        for _, number, _, first, last, count, revision in sums
        if (flow := flows.get(number)) and flow.outcome != "withheld"
    ]


def counted_without_consents(connection: Connection) -> list[str]:
    """Lists the subjects whose messages were delivered or withheld, and who have no consent on record."""
    people = schema.subjects.c
    is_counted = (people.counted_on > 0) | people.ref.in_(select(audit_open_counts.c.subject))
    query = select(people.name).where(is_counted, ~exists().where(schema.consents.c.subject == people.ref))
    return [name for [name] in rows.fetch(connection, query)]


def changes(connection: Connection, subject: str | None, limit: int | None = None) -> list[Entry]:
    """Returns the latest changes, oldest first. An entry about an erased subject has no details."""
    number = audit_entries.c.number
    query = CHANGES if subject is None else CHANGES.where(schema.subjects.c.name == subject)
    latest_of_each = (
        query.where(chain.of_gateway(number, gateway)).order_by(number.desc()).limit(limit)
        for gateway in chain.gateways_with_chains(connection)
    )
    latest = islice(merge(*map(connection.execute, latest_of_each), key=lambda row: -row.at), limit)
    return list(map(entry_of, latest))[::-1]


def entry_of(row: Row[Any]) -> Entry:
    """Reads a row of `CHANGES`."""
    if row.subject is None:
        details = {key: value for key, value in json.decode(row.body).items() if key != "salt"}
    else:
        details = chain.unseal(row.body, SubjectRef(row.subject, row.key)) if row.key else {}
    name = MARK if row.subject and row.name is None else row.name
    return Entry(row.number, row.at / 1000, row.kind, name, details)


def consent_events_of(connection: Connection, subject: str) -> Iterator[dict[str, Any]]:
    consents = (entry for entry in changes(connection, subject) if entry.kind == CONSENT)
    for entry in sorted(consents, key=lambda one: one.details["revision"]):  # Gateways' clocks may differ.
        acts = zip_longest(entry.details["acts"], entry.details.get("evidence", ()))
        for (purpose, action, until, source), evidence in acts:
            origin = {"at": entry.at, "by": entry.details["by"], "revision": entry.details["revision"]}
            yield {
                "purpose": purpose,
                "act": action,
                "until": until,
                "source": source,
                "evidence": evidence,
                **origin,
            }


def crashes(connection: Connection, question: ReportFilter) -> int:
    entries = audit_entries.c
    since = entries.at >= int((question.since or 0) * 1000)
    query = select(func.count()).where(entries.subject.is_(None), entries.kind == chain.CRASHED, since)
    return connection.scalar(query) or 0


def _last_withdrawal(connection: Connection, question: ReportFilter) -> int:
    if question.subject is None:
        raise refused("to report since a withdrawal, name the subject")
    revisions: list[int] = [
        event["revision"]
        for event in consent_events_of(connection, question.subject)
        if event["act"] in (ConsentAction.WITHDRAWN, ConsentAction.OBJECTED)
        and (question.purpose is None or covers([event["purpose"]], question.purpose))
    ]
    if not revisions:
        raise refused(
            f"the audit has no such withdrawal by {quoted(question.subject)}: see `veilmq consent list`"
        )
    return max(revisions)


def _sums(
    table: Table, question: ReportFilter, about: SubjectRef | None, revision: int
) -> Select[*tuple[Any, ...]]:
    row, entries = table.c, audit_entries.c
    conditions: list[ColumnElement[bool]] = [row.revision >= revision, row.last >= int(question.since or 0)]
    if question.until is not None:
        conditions.append(row.first < question.until)
    if about:
        conditions.append(row.subject == about.ref)
    if table is audit_counts and (about or question.since):
        minutes = select(entries.number).where(entries.subject == chain.NO_SUBJECT)
        if question.since:
            minutes = minutes.where(entries.at >= int(question.since * 1000) - 1000)
        conditions.append(row.entry.in_(minutes))
    middle = (row.first + row.last) // 2  # A row may reach a second past its minute.
    period = (middle - middle % question.period if question.period else row.first * 0).label("period")
    sums = func.min(row.first), func.max(row.last), func.sum(row["count"]).cast(BigInteger)
    query = select(row.subject, row.flow, period, *sums).where(*conditions)
    return query.group_by(row.subject, row.flow, literal_column("period")).limit(MAX_GROUPS + 1)


def flows_numbered(connection: Connection, numbers: set[int]) -> dict[int, Flow]:
    entries, found = audit_entries.c, {}
    for some in rows.chunks(list(numbers)):
        query = select(entries.number, rows.as_text(connection, entries.body)).where(entries.number.in_(some))
        for number, body in rows.fetch(connection, query):
            details = json.decode(body)
            found[number] = Flow(*(details[name] for name in Flow._fields))
    return found


def _names(connection: Connection, refs: set[int]) -> dict[int, str]:
    people = schema.subjects.c
    query = select(people.ref, people.name)
    queries = (query.where(people.ref.in_(some)) for some in rows.chunks(list(refs)))
    return {ref: name for one in queries for ref, name in rows.fetch(connection, one)}
