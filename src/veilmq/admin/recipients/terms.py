"""This module describes a subject to a reader in the terms that the reader saw, and in no others."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from math import inf
from typing import Any, NamedTuple

from sqlalchemy import Connection, func, select

from veilmq.audit import chain
from veilmq.audit.events import Held
from veilmq.audit.redaction import MARK
from veilmq.audit.reports import flows_numbered
from veilmq.audit.writer import Flow
from veilmq.dates import format_time
from veilmq.mqtt.topics import intersection
from veilmq.policy.consent.devices import device_in
from veilmq.policy.engine import Policy
from veilmq.policy.history import ViewRule
from veilmq.policy.purposes.paths import covers
from veilmq.policy.revisions import time_of
from veilmq.store import rows
from veilmq.store.schema import audit_counts, audit_entries, audit_open_counts

Terms = dict[str, Any]


class Received(NamedTuple):
    """The deliveries of one flow about one subject. Their times are whole seconds."""

    flow: Flow
    first: int
    last: int


def received(connection: Connection, refs: Sequence[int]) -> dict[int, list[Received]]:
    sums = []
    minutes = select(audit_entries.c.number).where(audit_entries.c.subject == chain.NO_SUBJECT)
    for table in audit_counts, audit_open_counts:
        row = table.c
        query = select(row.subject, row.flow, func.min(row.first), func.max(row.last))
        if table is audit_counts:
            query = query.where(row.entry.in_(minutes))
        sums += rows.fetch(connection, query.where(row.subject.in_(refs)).group_by(row.subject, row.flow))
    flows, found = flows_numbered(connection, {number for _, number, _, _ in sums}), defaultdict(list)
    for ref, number, first, last in sums:
        if (flow := flows.get(number)) and flow.outcome != "withheld" and flow.reader != MARK:
            found[ref].append(Received(flow, first, last + 1))
    return found


def by_reader(deliveries: Sequence[Received], purpose: str | None) -> dict[str, list[Received]]:
    """Groups the deliveries that an act on this purpose concerns. With no purpose, all are concerned."""
    found = defaultdict(list)
    for one in deliveries:
        if purpose is None or covers([purpose], one.flow.purpose or ""):
            found[one.flow.reader].append(one)
    return found


def terms_for(
    policy: Policy, subject: str, bindings: Sequence[Held], got: Sequence[Received], pseudonyms: list[str]
) -> Terms:
    """`got` and `pseudonyms` are one reader's."""
    period = {
        "from": format_time(min(one.first for one in got)),
        "until": format_time(max(one.last for one in got)),
    }
    by_template = [Held(one, 0, None) for one in policy.subjects.template_history.ever.filters_of(subject)]
    if pseudonyms or any(
        _was_hidden(policy, source, one) for source in (*bindings, *by_template) for one in got
    ):
        return {"pseudonyms": pseudonyms, "period": period}  # A real name beside them would undo them.
    sources: dict[Held, None] = {}
    for one in got:
        possible = _possible_sources(policy, [*bindings, *by_template], one)
        # The audit holds no topics. Where a binding can explain a delivery, the id may never have been seen.
        bound = [source for source in possible if source in bindings]
        sources |= dict.fromkeys(possible if _is_own_service(one.flow.reader) else bound or possible)
    terms: Terms = {}
    for source in sources:
        if (device := device_in(source.filter)) is None and subject in source.filter.split("/"):
            terms["subject"] = subject
        if source not in bindings:
            continue
        span = {"from": format_time(source.starts), "until": format_time(source.ends)}
        if device is None:
            terms.setdefault("topics", []).append({"filter": source.filter, **span})
        elif not all(_lacked_device_ids(policy, one) for one in got):
            terms.setdefault("devices", []).append({"id": device, **span})
    return terms | {"period": period}


def _is_own_service(reader: str) -> bool:
    """The built-in location service has to forget a subject by their id."""
    return reader.startswith(":")


def _possible_sources(policy: Policy, sources: list[Held], got: Received) -> list[Held]:
    def within(candidates: list[Held], filters: Sequence[str]) -> list[Held]:
        return [
            one
            for one in candidates
            if any(intersection(own, other) for own in _topics_of(policy, one) for other in filters)
        ]

    found = [one for one in sources if one.starts <= got.last]
    if got.flow.reservation:
        found = within(found, [got.flow.reservation])
    if account := policy.directory.accounts.get(got.flow.reader):  # It may have lost its rights since.
        found = (
            within(found, [one.replace("${user}", account.name) for one in account.rights.subscribe]) or found
        )
    # A queued or retained message may be delivered after its binding has ended.
    current = [one for one in found if one.starts and (one.ends or inf) >= got.first]
    return [one for one in found if not current or one in current or not one.starts]


def _topics_of(policy: Policy, source: Held) -> list[str]:
    if device_in(source.filter) is None:
        return [source.filter]
    return ["#" if one.digested else one.filter for one in policy.subjects.fields]


def _views(policy: Policy, filters: Sequence[str], got: Received) -> Iterator[ViewRule]:
    """The views, ended or not, that may have shaped these deliveries."""
    history = policy.view_history
    for key in map(policy.subjects.digests.of, filters):
        for rule in (
            rule for near in history.keys_near(key) if intersection(near, key) for rule in history.under(near)
        ):
            if covers([rule.view.purpose], got.flow.purpose or "") and time_of(rule.added) <= got.last:
                yield rule


def _was_hidden(policy: Policy, source: Held, got: Received) -> bool:
    views = (rule.view for rule in _views(policy, _topics_of(policy, source), got))
    return any(view.pseudonymise or view.pseudonymise_levels for view in views)


def _lacked_device_ids(policy: Policy, got: Received) -> bool:
    for rule in policy.subjects.fields:
        paths = [rule.field.id, f"{rule.field.each}.{rule.field.id}"]

        def names_id(fields: Sequence[str], paths: Sequence[str] = paths) -> bool:
            return any(f"{path}.".startswith(f"{one}.") for path in paths for one in fields)

        views = (one.view for one in _views(policy, ["#" if rule.digested else rule.filter], got))
        if any(names_id(view.drop) or (view.keep and not names_id(view.keep)) for view in views):
            return True
    return False


def names_in(terms: Terms) -> list[str]:
    """The texts in these terms that may identify the subject."""
    names = [one["filter"] for one in terms.get("topics", ())] + [
        one["id"] for one in terms.get("devices", ())
    ]
    return [*names, terms["subject"]] if "subject" in terms else names
