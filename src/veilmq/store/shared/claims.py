"""A claim says which connection, on which gateway, has a client id. Only that one may change its session."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, exists, func, or_, select, text

from veilmq.mqtt.packets import NEVER_EXPIRES
from veilmq.mqtt.topics import SHARE
from veilmq.sessions.model import (
    Claim,
    Claimed,
    Claiming,
    EndSession,
    Found,
    Release,
    SaveSession,
    Session,
    Subscription,
)
from veilmq.store import rows
from veilmq.store.schema import claims, gateways, subscriptions
from veilmq.store.schema import sessions as stored
from veilmq.store.tables import sessions

MAX_NAMING = 10_000

_ACQUIRE = text(
    "INSERT INTO claims VALUES (:client_id, :owner, :run, :ticket) ON CONFLICT (client_id) DO UPDATE "
    "SET owner = excluded.owner, run = excluded.run, ticket = excluded.ticket "
    "WHERE claims.ticket = :seen OR claims.run = excluded.run RETURNING 1"
)
_is_ours = claims.c.client_id == bindparam("id"), claims.c.ticket == bindparam("own")
_HOLD = select(claims.c.ticket).where(*_is_ours).with_for_update()
_RELEASE = claims.delete().where(*_is_ours).returning(claims.c.ticket)
_FIND = (
    select(claims, gateways.c.live)
    .outerjoin(gateways, gateways.c.run == claims.c.run)
    .where(claims.c.client_id.in_(bindparam("ids", expanding=True)))
)
_UNCLAIMED = ~exists().where(claims.c.client_id == stored.c.client_id)


def write(connection: Connection, change: Claiming) -> bool:
    """Writes the change. Returns False if another connection has the claim."""
    client_id = change.client_id
    if isinstance(change, Claim):
        names = "client_id", "owner", "run", "ticket", "seen"
        return bool(connection.scalar(_ACQUIRE, {name: getattr(change, name) for name in names}))
    statement = _HOLD if isinstance(change, Claimed) else _RELEASE
    if connection.scalar(statement, {"id": client_id, "own": change.ticket}) is None:
        return False
    if isinstance(change, Release):
        kept = SaveSession(client_id, change.owner, change.expiry, change.expires_at)
        sessions.write(connection, kept if change.expiry else EndSession(client_id))
    else:
        sessions.write(connection, change.change)
    return True


def find(connection: Connection, client_ids: Collection[str], own_run: str) -> dict[str, Found]:
    kept = {one.client_id: one for one in sessions.read(connection, client_ids)}
    found = {client_id: Found(kept.get(client_id)) for client_id in client_ids}
    for row in connection.execute(_FIND, {"ids": list(client_ids)}):
        is_elsewhere = row.live and row.run != own_run
        found[row.client_id] = Found(kept.get(row.client_id), row.ticket, row.owner if is_elsewhere else None)
    return found


def ids_naming(connection: Connection, name: str) -> list[str]:
    by_id = select(stored.c.client_id).where(stored.c.client_id.contains(name, autoescape=True))
    by_filter = select(subscriptions.c.client_id).where(subscriptions.c.name.contains(name, autoescape=True))
    return list(connection.scalars(by_id.union(by_filter).limit(MAX_NAMING)))


def end_sessions_of(connection: Connection, owner: str) -> None:
    rows.delete(connection, claims, owner=owner)
    rows.delete(connection, stored, owner=owner)


def erase(
    connection: Connection, subject: str, is_doomed: Callable[[str], bool], *, with_session: bool
) -> None:
    """Deletes the subject's session unless it is connected, and the subscriptions only about them."""
    if with_session:
        connection.execute(stored.delete().where(stored.c.client_id == subject, _UNCLAIMED))
    columns = subscriptions.c.client_id, subscriptions.c.upstream_name
    naming = select(*columns).where(subscriptions.c.upstream_name.contains(subject, autoescape=True))
    for client_id, name in rows.fetch(connection, naming):
        if is_doomed(name):
            rows.delete(connection, subscriptions, client_id=client_id, upstream_name=name)


def sweep(connection: Connection, now: float) -> int:
    """Deletes dead gateways' claims and expired sessions. Returns the number of sessions left."""
    orphans = select(claims.c.client_id).where(~exists().where(gateways.c.run == claims.c.run))
    orphans = orphans.with_for_update(skip_locked=True)
    connection.execute(claims.delete().where(claims.c.client_id.in_(orphans)))
    is_due = or_(stored.c.expires_at.is_(None), stored.c.expires_at < now)
    idle = select(stored.c.client_id).where(is_due, stored.c.expiry != NEVER_EXPIRES, _UNCLAIMED)
    these = stored.c.client_id.in_(idle.with_for_update(skip_locked=True))
    connection.execute(stored.delete().where(these, stored.c.expires_at < now))
    connection.execute(stored.update().where(these).values(expires_at=stored.c.expiry + now))
    return connection.scalar(select(func.count()).select_from(stored)) or 0


class Connected(NamedTuple):
    client_id: str
    user: str
    gateway: int
    expiry: int
    subscriptions: list[Subscription] | None
    """None if only another gateway knows them."""


def search(connection: Connection, text: str, start: int, size: int) -> tuple[list[Connected], int]:
    """Returns one page of the cluster's connected clients, and their total number."""
    matches = or_(*(name.icontains(text, autoescape=True) for name in (claims.c.client_id, claims.c.owner)))
    query = select(claims.c.client_id, claims.c.owner, gateways.c.number).where(
        gateways.c.run == claims.c.run, gateways.c.live, matches
    )
    page = connection.execute(query.order_by(claims.c.client_id).offset(start).limit(size)).all()
    stored = {one.client_id: one for one in sessions.read(connection, [row.client_id for row in page])}
    found = []
    for client_id, user, gateway in page:
        if kept := stored.get(client_id):
            found.append(Connected(client_id, user, gateway, kept.expiry, list(kept.by_name.values())))
        else:
            found.append(Connected(client_id, user, gateway, 0, None))
    return found, connection.scalar(select(func.count()).select_from(query.subquery())) or 0


def stored_for(
    connection: Connection, stems: Sequence[str], owners: Collection[str], client_ids: Collection[str]
) -> list[Session]:
    """The sessions with these owners or ids, and those whose filters may overlap these prefixes."""
    found = set(client_ids)
    if owners:
        found.update(connection.scalars(select(stored.c.client_id).where(stored.c.owner.in_(owners))))
    if stems:
        name = subscriptions.c.name
        own_stem = func.rtrim(func.split_part(func.split_part(name, "+", 1), "#", 1), "/")
        near = [func.starts_with(*pair) for stem in stems for pair in ((name, stem), (stem, own_stem))]
        query = select(subscriptions.c.client_id).where(or_(func.starts_with(name, SHARE), *near))
        found.update(connection.scalars(query.union(select(stored.c.client_id).where(stored.c.adopted))))
    return [session for some in rows.chunks(list(found)) for session in sessions.read(connection, some)]
