"""This module stores blinded policies and credentials. It must replace records as `Matcher` does."""

from typing import assert_never

from msgspec import msgpack
from sqlalchemy import Connection, func, select

from veilmq.policy.blinded import rules
from veilmq.policy.blinded.rules import BlindChange, HolderCredentials, ScopePolicies
from veilmq.store import rows
from veilmq.store.schema import charters, dossiers


def read(connection: Connection) -> tuple[list[ScopePolicies], list[HolderCredentials]]:
    policies = connection.scalars(select(charters.c.record)).all()
    credentials = connection.scalars(select(dossiers.c.record)).all()
    return (
        [msgpack.decode(record, type=ScopePolicies) for record in policies],
        [msgpack.decode(record, type=HolderCredentials) for record in credentials],
    )


def write(connection: Connection, change: BlindChange) -> None:
    scope = change.scope
    record = connection.scalar(select(charters.c.record).where(charters.c.scope == scope))
    earlier = msgpack.decode(record, type=ScopePolicies) if record else ScopePolicies(scope, 0, 0, ())
    match change:
        case rules.PutScopePolicies(policies):
            if policies.revision >= earlier.revision and policies.epoch >= earlier.epoch:
                rows.put(connection, charters, scope=scope, record=msgpack.encode(policies))
                is_outdated = dossiers.c.epoch < policies.epoch
                connection.execute(dossiers.delete().where(dossiers.c.scope == scope, is_outdated))
        case rules.PutHolderCredentials():
            for credentials in change.dossiers:
                _put_credentials(connection, credentials, earlier.epoch)
        case rules.DropScope():
            rows.delete(connection, charters, scope=scope)
            rows.delete(connection, dossiers, scope=scope)
        case _:
            assert_never(change)


def _put_credentials(connection: Connection, credentials: HolderCredentials, epoch_in_force: int) -> None:
    own = (dossiers.c.scope == credentials.scope) & (dossiers.c.holder == credentials.holder)
    latest = connection.scalar(select(func.max(dossiers.c.revision)).where(own)) or 0
    if credentials.revision >= latest and credentials.epoch >= epoch_in_force:
        keeps_current = credentials.credentials and credentials.epoch != epoch_in_force
        replaced = own & (dossiers.c.epoch != epoch_in_force) if keeps_current else own
        connection.execute(dossiers.delete().where(replaced))
        row = credentials.scope, credentials.holder, credentials.epoch, credentials.revision
        rows.insert(connection, dossiers, [(*row, msgpack.encode(credentials))])
