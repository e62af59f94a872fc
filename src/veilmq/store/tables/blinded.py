"""Reads and writes blinded policies and credentials, by the same rules as `Matcher` keeps them."""

from typing import assert_never

from msgspec import msgpack
from sqlalchemy import Connection, func, select

from veilmq.policy.blinded.rules import (
    BlindChange,
    DropScope,
    HolderCredentials,
    PutHolderCredentials,
    PutScopePolicies,
    ScopePolicies,
)
from veilmq.store import rows
from veilmq.store.schema import charters, dossiers


def read(connection: Connection) -> tuple[list[ScopePolicies], list[HolderCredentials]]:
    return (
        [
            msgpack.decode(record, type=ScopePolicies)
            for record in connection.scalars(select(charters.c.record))
        ],
        [
            msgpack.decode(record, type=HolderCredentials)
            for record in connection.scalars(select(dossiers.c.record))
        ],
    )


def write(connection: Connection, change: BlindChange) -> None:
    scope = change.scope
    record = connection.scalar(select(charters.c.record).where(charters.c.scope == scope))
    earlier = msgpack.decode(record, type=ScopePolicies) if record else ScopePolicies(scope, 0, 0, ())
    match change:
        case PutScopePolicies(charter):
            if charter.revision >= earlier.revision and charter.epoch >= earlier.epoch:
                rows.put(connection, charters, scope=scope, record=msgpack.encode(charter))
                connection.execute(
                    dossiers.delete().where(dossiers.c.scope == scope, dossiers.c.epoch < charter.epoch)
                )
        case PutHolderCredentials():
            for dossier in change.dossiers:
                _file(connection, dossier, earlier.epoch)
        case DropScope():
            rows.delete(connection, charters, scope=scope)
            rows.delete(connection, dossiers, scope=scope)
        case _:
            assert_never(change)


def _file(connection: Connection, dossier: HolderCredentials, epoch_in_force: int) -> None:
    own = (dossiers.c.scope == dossier.scope) & (dossiers.c.holder == dossier.holder)
    latest = connection.scalar(select(func.max(dossiers.c.revision)).where(own)) or 0
    if dossier.revision >= latest and dossier.epoch >= epoch_in_force:
        keeps_current = dossier.credentials and dossier.epoch != epoch_in_force
        connection.execute(
            dossiers.delete().where(own & (dossiers.c.epoch != epoch_in_force) if keeps_current else own)
        )
        key = {"scope": dossier.scope, "holder": dossier.holder, "epoch": dossier.epoch}
        connection.execute(
            dossiers.insert(), {**key, "revision": dossier.revision, "record": msgpack.encode(dossier)}
        )
