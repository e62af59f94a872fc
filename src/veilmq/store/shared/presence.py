"""Who is connected, or subscribed, through any of the gateways that share the store."""

from collections.abc import Sequence
from typing import NamedTuple

from sqlalchemy import Connection, func, or_, select

from veilmq.mqtt.topics import SHARE
from veilmq.sessions.model import Session, Subscription
from veilmq.store import rows
from veilmq.store.schema import claims, gateways, subscriptions
from veilmq.store.tables import sessions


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


def subscribed_near(connection: Connection, stems: Sequence[str] | None) -> list[Session]:
    """Returns all sessions, or those with a filter that may overlap one of these topic prefixes."""
    if stems is None:
        return sessions.read(connection)
    name = subscriptions.c.name
    own_stem = func.rtrim(func.split_part(func.split_part(name, "+", 1), "#", 1), "/")
    near = [func.starts_with(*pair) for stem in stems for pair in ((name, stem), (stem, own_stem))]
    query = select(subscriptions.c.client_id).where(or_(func.starts_with(name, SHARE), *near)).distinct()
    found = connection.scalars(query).all()
    return [session for some in rows.chunks(found) for session in sessions.read(connection, some)]
