"""This module puts a record into words, as sections of items. The page and the spreadsheet share them."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from veilmq.admin.ropa.gaps import says_none
from veilmq.admin.ropa.record import UNUSED_DAYS, Activity, Contact, Recipient, Record, WebhookRecipient

GAP = "GAP: not stated"
_UNRESERVED = "topics with no reservation"
_UNUSED = {
    "reservation": "The reservation on {} allows {}",
    "purpose": "The user {} may declare {}",
    "read": "The user {} may read {}",
    "bridge": "{} may send messages out for {}",
}


class Line(NamedTuple):
    text: str
    status: str = ""
    """`gap`, `flag` or empty."""


class Item(NamedTuple):
    letter: str
    """The letter of Article 30(1) that asks for it, if any."""
    label: str
    lines: list[Line]


def outline(record: Record) -> list[tuple[str, list[Item]]]:
    return [
        ("About this record", list(_about(record))),
        ("Controller", list(_parties(record))),
        *((f"Purpose: {one.purpose}", list(_activity(record, one))) for one in record.purposes),
        ("Webhooks", [_item("d", "Recipients of events", map(_webhook, record.webhooks))]),
        ("To review", list(findings(record))),
    ]


def findings(record: Record) -> Iterator[Item]:
    flows = (
        f"{one.reader} read {one.filter or _UNRESERVED} for {one.purpose or 'no purpose'}. "
        f"Messages: {one.messages:,}, the last at {one.last_delivered}"
        for one in record.uncovered_flows
    )
    yield _item("", "Flows that no catalogued purpose covers", flows, status="flag")
    unused = (_UNUSED[one.kind].format(one.holder, one.permission) for one in record.unused_permissions or ())
    too_short = f"Not known: the audit reaches back less than {UNUSED_DAYS} days"
    empty = too_short if record.unused_permissions is None else "None"
    yield _item("", f"Permissions unused for {UNUSED_DAYS} days", unused, empty, "flag")
    gaps = (f"{one.article}{f', {one.purpose}' if one.purpose else ''}: {one.missing}" for one in record.gaps)
    yield _item("", "Gaps", gaps, status="gap")


def _about(record: Record) -> Iterator[Item]:
    yield _item("", "Scope", [record.disclaimer, "{subject} stands for any subject's id, or their device's."])
    yield _item(
        "", "Period", [f"Made at {record.made_at}. The audit is complete since {record.audit_since}."]
    )
    if record.observing:
        yield _item(
            "",
            "Enforcement",
            ["The gateway only observes: it enforces no purpose, consent or view."],
            status="flag",
        )


def _parties(record: Record) -> Iterator[Item]:
    yield _party("Controller", record.controller)
    yield from (_party("Joint controller", one) for one in record.joint_controllers)
    yield _party("Representative", record.representative)
    yield _party("Data protection officer", record.data_protection_officer)


def _party(label: str, party: Contact) -> Item:
    if says_none(party.name):
        return _item("a", label, [])
    return Item("a", label, [_stated(party.name, "Name: "), _stated(party.contact, "Contact: ")])


def _activity(record: Record, one: Activity) -> Iterator[Item]:
    yield Item("b", "Description", [_stated(one.description)])
    yield _item("b", "Legal basis", [one.basis])
    yield Item("c", "Categories of subjects", _each_stated(one.subject_categories))
    yield _item("c", "Subjects whose data was delivered", [f"{one.subjects:,}"])
    yield Item("c", "Categories of data", _each_stated(one.data_categories))
    topics = (f"{each.filter or _UNRESERVED}: {_access(each.may_read, each.messages)}" for each in one.topics)
    yield _item("c", "Topics", topics)
    marked = (f"{each.filter}: {each.field} ({each.looks_like})" for each in one.marked_fields)
    empty = "None" if record.discovered_at else "Not known: there is no result of veilmq discover"
    yield _item("c", "Fields that look personal, before views", marked, empty)
    views = (
        f"{each.filter}: "
        + "; ".join([f"keeps {', '.join(each.keeps) or 'all other fields'}", *each.effects])
        for each in one.views
    )
    yield _item("c", "Views", views, "None: messages are delivered whole")
    yield Item("d", "Recipients", list(map(_recipient, one.recipients)) or [Line("None")])
    yield _item("d", "Bridges", (f"{each.reader} to {each.address}" for each in one.bridges))
    yield Item("e", "Transfers to third countries", list(_transfers(one.recipients)) or [Line("None")])
    yield Item("f", "Time limit for erasure", [_stated(one.time_limit)])
    ages = [
        f"{each.filter or _UNRESERVED}: {each.max_age or 'no limit'}" for each in one.topics if each.may_read
    ]
    yield _item("f", "Maximum age of stored messages", ages)
    yield _item("f", "Retention of the audit", [f"{record.audit_retention_days} days"])
    yield Item("g", "Security measures", _each_stated(one.security_measures))


def _recipient(one: Recipient) -> Line:
    last = f", the last at {one.last_delivered}" if one.last_delivered else ""
    return _stated(one.category, f"{one.reader}: {_access(one.may_read, one.messages)}{last}. Category: ")


def _webhook(one: WebhookRecipient) -> str:
    whom = f"the subjects whose data {one.reader} got" if one.reader else "every subject, by their id"
    return f"{one.host} hears of {whom}. Events: {', '.join(one.events)}"


def _transfers(recipients: list[Recipient]) -> Iterator[Line]:
    for one in recipients:
        if one.third_country is None:
            yield _stated(None, f"{one.reader}: ")
        elif not says_none(one.third_country):
            yield _stated(one.safeguards, f"{one.reader}: {one.third_country}. Safeguards: ")


def _access(may_read: bool, messages: int) -> str:
    return f"{'allowed' if may_read else 'not allowed now'}, {messages:,} delivered"


def _stated(text: str | None, prefix: str = "") -> Line:
    return Line(prefix + text) if text else Line(prefix + GAP, "gap")


def _each_stated(texts: tuple[str, ...] | None) -> list[Line]:
    return [_stated(one) for one in texts or ("",)]


def _item(letter: str, label: str, texts: Iterable[str], empty: str = "None", status: str = "") -> Item:
    return Item(letter, label, [Line(one, status) for one in texts] or [Line(empty)])
