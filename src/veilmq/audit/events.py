"""This module stores the events that recipients hear of, in the transaction of their change.

Who got a subject's data is known only once every gateway has written its counts. So an event is stored
with no recipient, and is addressed a moment later.
"""

import secrets
from collections.abc import Iterator, Sequence
from itertools import islice
from math import inf
from typing import NamedTuple

from msgspec import Struct, json
from sqlalchemy import Connection

from veilmq.policy.consent.subject_changes import (
    BeginErasure,
    FinishErasure,
    PutConsents,
    Restrict,
    Unrestrict,
)
from veilmq.policy.engine import Policy
from veilmq.store import rows, schema
from veilmq.store.committer import CommittedChange
from veilmq.store.tables import subjects, webhooks

ERASED = "subject.erased"
EVENTS: dict[str, str | None] = {
    "consent.granted": None,
    "consent.withdrawn": "withdrawal",
    "consent.objected": "objection",
    "consent.expired": None,
    "subject.restricted": "restriction",
    "subject.unrestricted": "restriction-lifted",
    ERASED: "erasure",
}
"""Each event that a webhook can hear of, with the `type` of its MQTT notice if it has one."""
REFUSALS = "consent.withdrawn", "consent.objected"
EVENTS_PER_ROW = 500


class Event(Struct, frozen=True):
    type: str
    subject: int
    """The subject's random ref, so that no id is stored."""
    purpose: str | None = None
    """None if it concerns every purpose."""
    until: float | None = None


class Batch(Struct, frozen=True):
    at: float
    events: list[Event]
    v: int = 1


class Held(Struct, frozen=True):
    """A filter or device that was bound to a subject, with the period."""

    filter: str
    starts: float
    ends: float | None
    is_void: bool = False
    """Whether it was retracted. It may still explain a delivery, but its topics were not the subject's."""


class PendingErasure(Struct):
    """What an erasure's events need of all that it destroys. It is deleted when the erasure finishes."""

    reference: str
    seed: str
    bindings: list[Held] = []
    is_queued: bool = False
    is_repeat: bool = False
    """Whether a restore repeats a finished erasure, which has had its events and its receipt."""
    v: int = 1


class _Occurrence(NamedTuple):
    type: str
    subject: str
    purpose: str | None = None
    until: float | None = None


def _occurrences(change: object) -> Iterator[_Occurrence]:
    match change:
        case PutConsents(acts):
            for act in acts:
                yield _Occurrence(f"consent.{act.deed}", act.subject, act.purpose, act.until)
        case Restrict(subject):
            yield _Occurrence("subject.restricted", subject)
        case Unrestrict(subject):
            yield _Occurrence("subject.unrestricted", subject)


def record(connection: Connection, made: Sequence[CommittedChange], policy: Policy) -> None:
    for change, revision, _, _ in made:
        if isinstance(change, BeginErasure):
            pending = pending_erasure(connection, change.tag)
            pending.bindings += held_by(policy, change.erasure.subject)
            save_pending_erasure(connection, change.tag, pending)
        elif isinstance(change, FinishErasure):
            rows.delete(connection, schema.variables, name=_variable(change.tag))
        elif next(_occurrences(change), None):
            _store(connection, change, revision, policy.time_of_day())


def _store(connection: Connection, change: object, revision: int, now: float) -> None:
    hooks = webhooks.read(connection)
    wanted = {kind for kind, notice in EVENTS.items() if notice or any(one.wants(kind) for one in hooks)}
    found, position = (one for one in _occurrences(change) if one.type in wanted), 0
    while some := list(islice(found, EVENTS_PER_ROW)):
        refs = subjects.ensure(connection, {one.subject for one in some})
        batch = Batch(now, [Event(one.type, refs[one.subject].ref, one.purpose, one.until) for one in some])
        rows.insert(connection, schema.recipient_events, [(revision, position, json.encode(batch).decode())])
        position += len(some)


def held_by(policy: Policy, subject: str) -> list[Held]:
    return [
        Held(one.filter, one.start_time, None if one.end_time == inf else one.end_time, one.is_void)
        for one in policy.subjects.bindings.of(subject)
        if not one.is_void or one.start_time < one.end_time
    ]


def pending_erasure(connection: Connection, tag: str) -> PendingErasure:
    if text := rows.read_variable(connection, _variable(tag)):
        return json.decode(text, type=PendingErasure)
    return PendingErasure(secrets.token_bytes(8).hex("-", 2).upper(), secrets.token_hex(32))


def save_pending_erasure(connection: Connection, tag: str, pending: PendingErasure) -> None:
    rows.set_variable(connection, _variable(tag), json.encode(pending).decode())


def _variable(tag: str) -> str:
    return f"pending_erasure {tag}"
