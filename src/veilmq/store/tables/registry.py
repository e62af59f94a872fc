"""This module stores the Arrowhead registry's systems, services and authorization rules."""

import secrets

from msgspec import json
from sqlalchemy import Connection, Table, select

from veilmq.policy.access import service_registry
from veilmq.policy.access.service_registry import Record, RegistryChange, RegistryState, records_of
from veilmq.store import rows, schema
from veilmq.store.tables import directory

_TABLES: dict[type[Record], Table] = {
    service_registry.System: schema.systems,
    service_registry.Entry: schema.services,
    service_registry.AuthorizationRule: schema.authorization_rules,
}


def prepare(connection: Connection) -> None:
    if not rows.read_variable(connection, "authority_instance"):
        rows.set_variable(connection, "authority_instance", secrets.token_hex(16))


def read(connection: Connection) -> RegistryState:
    variables = rows.read_variables(connection)
    state = RegistryState(variables["authority_instance"], variables.get("last_registry_id", 0))
    for kind, table in _TABLES.items():
        found = connection.execute(select(table).order_by(table.c.id))
        state.records += (json.decode(row.record, type=kind) for row in found)
    return state


def write(connection: Connection, change: RegistryChange, revision: int) -> None:
    put, dropped = records_of(change)
    last_id = rows.read_variable(connection, "last_registry_id", 0)
    rows.set_variable(connection, "last_registry_id", max([last_id, *(record.id for record in put)]))
    for record in put:
        rows.put(connection, _TABLES[type(record)], id=record.id, record=json.encode(record).decode())
    for record in dropped:
        rows.delete(connection, _TABLES[type(record)], id=record.id)
    if isinstance(change, service_registry.RemoveRule):
        directory.write(connection, change.revocation, revision)
