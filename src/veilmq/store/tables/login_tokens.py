"""This module stores login tokens and link revocations, each with an expiry. Only digests are kept."""

from hashlib import sha256

from sqlalchemy import Connection, select

from veilmq.store import rows
from veilmq.store.schema import passes
from veilmq.store.tables import clock


def add(connection: Connection, text: str, now: float, lifetime: float) -> None:
    connection.execute(passes.delete().where(passes.c.until < clock.ago(connection, 0)))
    rows.put(connection, passes, digest=_digest(text), until=now + lifetime)


def until(connection: Connection, text: str) -> float:
    """Returns the token's expiry time, or 0 if it is unknown."""
    return connection.scalar(select(passes.c.until).where(passes.c.digest == _digest(text))) or 0


def use_up(connection: Connection, text: str) -> float:
    """Deletes a single-use token. Returns its expiry time, or 0 if it is unknown or already used."""
    taking = passes.delete().where(passes.c.digest == _digest(text)).returning(passes.c.until)
    return connection.scalar(taking) or 0


def _digest(text: str) -> str:
    return sha256(text.encode(errors="replace")).hexdigest()
