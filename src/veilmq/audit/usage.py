"""These queries sum up the whole audit: what was delivered, and since when each permission has stood."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf
from typing import Any, NamedTuple

from msgspec import json
from sqlalchemy import JSON, BigInteger, Connection, Subquery, cast, func, select, type_coerce, union_all

from veilmq.audit import chain
from veilmq.audit.reports import CHANGES, entry_of
from veilmq.policy import verdicts
from veilmq.store import rows
from veilmq.store.schema import audit_counts, audit_entries, audit_open_counts

_NOBODY = chain.NO_SUBJECT, chain.UNNAMED_SUBJECT
_RESETS = "policy.cleared", "snapshot.restored"
_GRANTS = "reservation.put", "reservation.removed", "user.put", "user.removed"


class Route(NamedTuple):
    reader: str
    purpose: str | None
    reservation: str | None
    """The narrowest reservation on the topic."""


@dataclass(slots=True)
class Use:
    messages: int = 0
    last: float = 0

    def add(self, messages: int, last: float) -> None:
        self.messages += messages
        self.last = max(self.last, last)


class Permission(NamedTuple):
    kind: str
    """`reservation`, `purpose`, `read` or `bridge`."""
    holder: str
    what: str


def deliveries(connection: Connection) -> dict[Route, Use]:
    counts, found = _counts(), dict[Route, Use]()
    totals = (
        func.sum(counts.c["count"]).cast(BigInteger).label("total"),
        func.max(counts.c.last).label("last"),
    )
    sums = select(counts.c.flow, *totals).group_by(counts.c.flow).subquery()
    query = select(rows.as_text(connection, audit_entries.c.body), sums.c.total, sums.c.last)
    query = query.join_from(sums, audit_entries, audit_entries.c.number == sums.c.flow)
    for body, count, last in connection.execute(query.execution_options(yield_per=1000)):
        flow = json.decode(body)
        if flow["outcome"] != "withheld" and flow["reason"] != verdicts.NOTICE.code:
            route = Route(flow["reader"], flow["purpose"], flow["reservation"])
            found.setdefault(route, Use()).add(count, last)
    return found


def subjects_by_purpose(connection: Connection) -> dict[str | None, int]:
    """Counts the subjects whose data was delivered. SQL does it, as there is a row for each minute."""
    text = rows.as_text(connection, audit_entries.c.body)
    body = type_coerce(text, JSON) if rows.is_sqlite(connection) else cast(text, JSON)
    fields = (body[name].as_string().label(name) for name in ("purpose", "outcome"))
    entries = select(audit_entries.c.number, *fields).where(audit_entries.c.kind == chain.FLOW)
    flows, counts = entries.cte("flows").prefix_with("MATERIALIZED"), _counts()
    query = (
        select(flows.c.purpose, func.count(counts.c.subject.distinct()))
        .join_from(counts, flows, flows.c.number == counts.c.flow)
        .where(flows.c.outcome != "withheld", counts.c.subject.not_in(_NOBODY))
        .group_by(flows.c.purpose)
    )
    return {row[0]: row[1] for row in connection.execute(query)}


def complete_since(connection: Connection) -> float:
    """The time since which the audit lacks nothing. Pruning and a restore each move it forward."""
    number, at = audit_entries.c.number, audit_entries.c.at
    starts, losses = (
        [],
        [connection.scalar(select(func.max(at)).where(audit_entries.c.kind == chain.RESTORED))],
    )
    for gateway in chain.gateways_with_chains(connection):
        query = select(number, at).where(chain.of_gateway(number, gateway)).order_by(number).limit(1)
        for first, first_at in connection.execute(query):
            starts.append(first_at)
            if first % chain.SPAN > 1:
                losses.append(first_at)
    return float(max([min(starts, default=inf), *filter(None, losses)]) / 1000)


class Ages:
    """When each permission was last given. One that the audit never mentions is older than the audit."""

    def __init__(self, connection: Connection) -> None:
        self._given: dict[tuple[str, str], dict[Permission, float]] = {}
        self._reset = 0.0
        query = CHANGES.where(audit_entries.c.kind.in_([*_GRANTS, *_RESETS]))
        query = query.order_by(audit_entries.c.at, audit_entries.c.number)
        for entry in map(entry_of, connection.execute(query.execution_options(yield_per=1000))):
            section = entry.kind.partition(".")[0]
            if entry.kind in _RESETS:
                self._reset = entry.at
            elif holder := entry.details.get("user" if section == "user" else "filter"):
                earlier = self._given.get((section, holder), {})
                held = _permissions_in(holder, entry.details)
                self._given[section, holder] = {one: earlier.get(one, entry.at) for one in held}

    def since(self, permission: Permission) -> float:
        section = "reservation" if permission.kind == "reservation" else "user"
        given = self._given.get((section, permission.holder))
        since = 0 if given is None else given.get(permission, inf)
        return max(since, self._reset) if section == "reservation" else since


def _permissions_in(holder: str, details: dict[str, Any]) -> Iterator[Permission]:
    if details.get("status", "active") == "active":
        for kind, field in ("reservation", "allow"), ("purpose", "purposes"), ("read", "subscribe"):
            yield from (Permission(kind, holder, one) for one in details.get(field, ()))


def _counts() -> Subquery:
    tables = audit_counts, audit_open_counts
    return union_all(
        *(select(one.c.subject, one.c.flow, one.c.last, one.c["count"]) for one in tables)
    ).subquery()
