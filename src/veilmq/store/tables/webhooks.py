"""This module stores the webhooks, and the outbox of what has yet to be sent to each recipient."""

from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import urlsplit

from msgspec import Struct, json
from sqlalchemy import ColumnElement, Connection, exists, func, select, tuple_

from veilmq.store import rows
from veilmq.store.schema import outbox, webhooks
from veilmq.store.tables.subjects import SCRUB_IS_DUE

MQTT = "mqtt"
"""The outbox's channel for MQTT notices. Every other channel is a webhook's id."""


class Webhook(Struct, frozen=True):
    id: str
    url: str
    secret: str
    reader: str | None
    events: tuple[str, ...]
    """Empty for all, including those that a later release adds."""
    ca: str | None
    since: int
    """It hears of the changes after this revision."""
    v: int = 1

    def __repr__(self) -> str:
        return f"Webhook({self.id})"

    @property
    def host(self) -> str:
        return urlsplit(self.url).netloc

    def wants(self, event: str) -> bool:
        return not self.events or event in self.events


class Outgoing(NamedTuple):
    channel: str
    revision: int
    position: int
    reader: str
    tag: str
    """The keyed digest of the subject's id."""
    body: str
    attempts: int = 0
    due: int = 0
    erased: bool = False
    """Whether the subject has been erased, so that the files have to be scrubbed once it is sent."""


def read(connection: Connection) -> list[Webhook]:
    found = (json.decode(one, type=Webhook) for one in connection.scalars(select(webhooks.c.record)))
    return sorted(found, key=lambda one: (one.since, one.id))


def add(connection: Connection, hook: Webhook) -> None:
    rows.insert(connection, webhooks, [(hook.id, json.encode(hook).decode(), 0, 0, "")])


def remove(connection: Connection, channel: str) -> bool:
    """Returns whether the files have to be scrubbed."""
    if had_erased := bool(
        connection.scalar(select(exists().where(outbox.c.channel == channel, outbox.c.erased)))
    ):
        rows.set_variable(connection, SCRUB_IS_DUE, True)
    rows.delete(connection, outbox, channel=channel)
    rows.delete(connection, webhooks, id=channel)
    return had_erased


def backlogs(connection: Connection) -> dict[str, int]:
    query = select(outbox.c.channel, func.count()).group_by(outbox.c.channel)
    return dict(connection.execute(query).all())


def has_due(connection: Connection, channel: str, now: float, longest_pause: float) -> bool:
    return bool(connection.scalar(select(exists().where(_is_next(channel, now, longest_pause)))))


def next_due(
    connection: Connection, channel: str, now: float, longest_pause: float, limit: int
) -> list[Outgoing]:
    """Returns at most one event of each subject: the oldest, if it is due."""
    query = select(outbox).where(_is_next(channel, now, longest_pause))
    query = query.order_by(outbox.c.revision, outbox.c.position).limit(limit)
    return [Outgoing(*row) for row in connection.execute(query)]


def _is_next(channel: str, now: float, longest_pause: float) -> ColumnElement[bool]:
    own, other = outbox.c, outbox.alias().c
    is_earlier = tuple_(other.revision, other.position) < tuple_(own.revision, own.position)
    waits = exists().where(other.tag == own.tag, other.channel == own.channel, is_earlier)
    is_due = (own.due <= int(now)) | (own.due > int(now + 2 * longest_pause))  # The clock has been set back.
    return (own.channel == channel) & is_due & ~waits


def settle(connection: Connection, sent: Sequence[Outgoing], postponed: Sequence[Outgoing]) -> bool:
    """Returns whether the files have to be scrubbed."""
    erased = [connection.scalar(outbox.delete().where(_is(one)).returning(outbox.c.erased)) for one in sent]
    if any(erased):
        rows.set_variable(connection, SCRUB_IS_DUE, True)
    for one in postponed:
        connection.execute(outbox.update().where(_is(one)), {"attempts": one.attempts, "due": one.due})
    return any(erased)


def _is(one: Outgoing) -> ColumnElement[bool]:
    return tuple_(*outbox.primary_key) == tuple_(one.channel, one.revision, one.position, one.reader)
