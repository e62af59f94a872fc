"""This module loads the whole policy, and stores reservations, presubscriptions, views and settings."""

from collections.abc import Mapping
from functools import cache
from typing import assert_never

from msgspec import convert, json, to_builtins
from sqlalchemy import Connection, Table, bindparam, select

from veilmq.policy import changes
from veilmq.policy.changes import BY_AN_ADMIN, Mode, PolicyState, PurposeChange, PutView
from veilmq.policy.declarations import Declarations
from veilmq.policy.history import ViewRule
from veilmq.policy.purposes.reservations import Purposes, Reservation
from veilmq.store import rows, schema
from veilmq.store.tables import blinded, directory, subjects

_MADE = select(schema.reservations.c.made).where(schema.reservations.c.filter == bindparam("filter"))


def read(connection: Connection) -> PolicyState:
    variables = rows.read_variables(connection)
    state = PolicyState(
        revision=variables.get("revision", 0),
        last_counted_revision=variables.get("last_counted_revision", -1),
        reservations=_read_reservations(connection, schema.reservations),
        snapshot=_read_reservations(connection, schema.snapshot) if variables.get("has_snapshot") else None,
        directory=directory.read(connection),
        subjects=subjects.read(connection),
        views=[json.decode(row.record, type=ViewRule) for row in connection.execute(select(schema.views))],
    )
    state.scope_policies, state.holder_credentials = blinded.read(connection)
    state.declarations = convert(variables.get("declarations", {}), Declarations)
    state.mode = Mode(variables.get("mode", state.mode))
    state.allow_without_reservation = variables.get("allow_without_reservation", True)
    for row in connection.execute(select(schema.presubscriptions)):
        state.presubscriptions.setdefault((row.client_id, row.filter), {})[row.owner] = row.purpose
    return state


def newly_configured(connection: Connection, configured: Mapping[str, object]) -> list[PurposeChange]:
    """Returns changes for newly configured settings. In a cluster, an omitted one must keep its value."""
    last_time = rows.read_variable(connection, "configured", {})
    found: list[PurposeChange] = []
    for name, value in configured.items():
        if last_time.get(name) == value:
            continue
        if name == "mode":
            found.append(changes.SetMode(Mode(str(value))))
        else:
            found.append(changes.SetAllowWithoutReservation(bool(value)))
    return found


def note_configured(connection: Connection, configured: Mapping[str, object]) -> None:
    last_time = rows.read_variable(connection, "configured", {})
    rows.set_variable(connection, "configured", last_time | dict(configured))


def adopt_settings(connection: Connection, configured: Mapping[str, object]) -> None:
    """Stores the configured settings. A command can set them too, and whichever did so last wins."""
    last_time = rows.read_variables(connection).get("configured", {})
    for name in {*configured, *last_time}:
        if name not in configured:
            rows.delete(connection, schema.variables, name=name)
        elif configured[name] != last_time.get(name):
            rows.set_variable(connection, name, configured[name])
    if configured != last_time:
        rows.set_variable(connection, "configured", dict(configured))


def write(connection: Connection, change: PurposeChange | PutView, revision: int) -> None:
    match change:
        case changes.Reserve(Reservation(topic_filter, (allowed, prohibited), _, max_age)):
            made = connection.scalar(_MADE, {"filter": topic_filter})
            row = {"allowed": allowed, "prohibited": prohibited, "made": revision if made is None else made}
            rows.put(connection, schema.reservations, filter=topic_filter, max_age=max_age, **row)
        case changes.Unreserve(topic_filter, from_snapshot):
            rows.delete(connection, schema.reservations, filter=topic_filter)
            if from_snapshot:
                rows.delete(connection, schema.snapshot, filter=topic_filter)
        case changes.PutView(rule):
            rule = rule.settled(revision).as_kept(subjects.level_digests(connection))
            rows.put(connection, schema.views, id=rule.id, record=json.encode(rule).decode())
        case changes.Presubscribe(client_id, name, purpose, owner):
            key = {"client_id": client_id, "filter": name}
            replaced = key if owner == BY_AN_ADMIN else {**key, "owner": owner}
            rows.delete(connection, schema.presubscriptions, **replaced)
            if purpose is not None:
                rows.put(connection, schema.presubscriptions, **key, owner=owner, purpose=purpose)
        case changes.SetMode(mode):
            rows.set_variable(connection, "mode", mode)
        case changes.Declare(declarations):
            rows.set_variable(connection, "declarations", to_builtins(declarations))
        case changes.SetAllowWithoutReservation(allow):
            rows.set_variable(connection, "allow_without_reservation", allow)
        case changes.Clear():
            rows.delete(connection, schema.reservations)
            rows.delete(connection, schema.presubscriptions)
            connection.execute(schema.subscriptions.update(), {"stale": True})
        case changes.TakeSnapshot():
            _copy(connection, schema.reservations, to=schema.snapshot)
            rows.set_variable(connection, "has_snapshot", True)
        case changes.RestoreSnapshot():
            _copy(connection, schema.snapshot, to=schema.reservations)
        case _:
            assert_never(change)


def _read_reservations(connection: Connection, table: Table) -> list[Reservation]:
    shared = cache(Purposes)
    return [
        Reservation(row.filter, shared(tuple(row.allowed), tuple(row.prohibited)), row.made, row.max_age)
        for row in connection.execute(select(table))
    ]


def _copy(connection: Connection, source: Table, *, to: Table) -> None:
    rows.delete(connection, to)
    connection.execute(to.insert().from_select(source.c.keys(), select(source)))
