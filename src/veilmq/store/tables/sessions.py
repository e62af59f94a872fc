"""This module stores persistent sessions, with their subscriptions and purposes."""

from collections.abc import Collection, Iterable
from typing import Any, assert_never

from msgspec import json
from sqlalchemy import Connection, Row, Table, bindparam, select

from veilmq.mqtt.packets import Options
from veilmq.mqtt.topics import split_share
from veilmq.policy.access.accounts import Grant
from veilmq.sessions import model
from veilmq.sessions.model import Session, SessionChange, Subscription
from veilmq.store import rows
from veilmq.store.schema import sessions, subscriptions

_of_client = subscriptions.c.client_id == bindparam("client")
_DELETE = subscriptions.delete().where(_of_client, subscriptions.c.upstream_name == bindparam("upstream"))
_RETIRE = (
    subscriptions.update().where(_of_client, subscriptions.c.name == bindparam("shared")).values(stale=True)
)
_SOME_OF = {
    table: select(table).where(table.c.client_id.in_(bindparam("ids", expanding=True)))
    for table in (sessions, subscriptions)
}


def read(connection: Connection, client_ids: Collection[str] | None = None) -> list[Session]:
    def rows_of(table: Table) -> Iterable[Row[Any]]:
        if client_ids is None:
            return connection.execute(select(table))
        return connection.execute(_SOME_OF[table], {"ids": list(client_ids)})

    found = {row.client_id: _session(**row._mapping) for row in rows_of(sessions)}
    for row in rows_of(subscriptions) if found else ():
        session = found[row.client_id]
        if row.stale:
            session.stale.add(row.upstream_name)
            continue
        session.add(
            Subscription(
                name=row.name,
                filter=split_share(row.name)[1],
                upstream_name=row.upstream_name,
                purpose=row.purpose,
                options=Options.from_byte(row.options),
                identifier=row.identifier,
                client_identifier=row.client_identifier,
            )
        )
    return list(found.values())


def write(connection: Connection, change: SessionChange) -> None:
    this_session = sessions.update().where(sessions.c.client_id == change.client_id)
    match change:
        case model.SaveSession(client_id, owner, expiry, expires_at, fresh, adopted):
            row = {"owner": owner, "expiry": expiry, "expires_at": expires_at}
            if fresh:
                rows.delete(connection, sessions, client_id=client_id)
                first = {"client_id": client_id, "last_identifier": 0, "adopted": adopted}
                connection.execute(sessions.insert(), first | row)
            else:
                connection.execute(this_session, row)
        case model.SaveGrants(_, grants):
            connection.execute(this_session, {"grants": json.encode(grants).decode()})
        case model.SaveHolder(_, holder):
            connection.execute(this_session, {"holder": holder})
        case model.EndSession(client_id):
            rows.delete(connection, sessions, client_id=client_id)
        case model.SaveSubscriptions(client_id, saved, last_identifier):
            connection.execute(this_session, {"last_identifier": last_identifier})
            # Only a shared subscription can stand upstream under another name than its replacement's.
            if shared := [one.name for one in saved if one.name != one.upstream_name]:
                connection.execute(_RETIRE, [{"client": client_id, "shared": name} for name in shared])
            _delete(connection, client_id, [one.upstream_name for one in saved])
            connection.execute(subscriptions.insert(), [_row(client_id, one) for one in saved])
        case model.DropSubscriptions(client_id, upstream_names):
            _delete(connection, client_id, upstream_names)
        case _:
            assert_never(change)


def _session(grants: str | None, **columns: Any) -> Session:
    return Session(grants=json.decode(grants or "[]", type=tuple[Grant, ...]), **columns)


def _delete(connection: Connection, client_id: str, upstream_names: list[str]) -> None:
    connection.execute(_DELETE, [{"client": client_id, "upstream": name} for name in upstream_names])


def _row(client_id: str, subscription: Subscription) -> dict[str, object]:
    return {
        "client_id": client_id,
        "upstream_name": subscription.upstream_name,
        "name": subscription.name,
        "purpose": subscription.purpose,
        "options": subscription.options.to_byte(),
        "identifier": subscription.identifier,
        "client_identifier": subscription.client_identifier,
        "stale": False,
    }
