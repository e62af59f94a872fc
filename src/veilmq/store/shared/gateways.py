"""The `gateways` table lists the members of a cluster, each with its latest heartbeat."""

from typing import NamedTuple

from sqlalchemy import Connection, func, select

from veilmq.errors import StoreError
from veilmq.store import rows
from veilmq.store.schema import gateways, variables

MAX_GATEWAYS = 1000
RETIRED_AFTER = 3600
"""Seconds of silence, after which a gateway's number is free for another."""
ABSENT_AFTER = 2
"""Seconds of silence. Any gateway whose answer an erasure has given up on has been silent for longer."""

_MISSED = "missed_erasure {}"
_NOW = func.extract("epoch", func.now())


class Applicant(NamedTuple):
    name: str
    run: str
    embedded: bool
    geo: bool


class Member(NamedTuple):
    number: int
    name: str
    run: str | None
    """None once it has left."""
    embedded: bool
    geo: bool
    live: bool
    """False only once its lease has surely ended."""
    beat: int
    applied: int
    seen_at: float
    figures: str | None

    def clash_with(self, other: Applicant) -> str | None:
        if self.embedded or other.embedded:
            return "an embedded broker serves one gateway alone: give them all the same --upstream"
        if self.geo and other.geo:
            return "the geofence backend has no standby, and runs on one gateway alone: set geo there only"
        return None


def read(connection: Connection) -> list[Member]:
    return [Member(*row) for row in connection.execute(select(gateways).order_by(gateways.c.number))]


def join(connection: Connection, applicant: Applicant, applied: int, watched: list[Member]) -> int:
    """Returns the new member's number. A `watched` member with no heartbeat since is marked as dead."""
    for one in watched:
        same = gateways.c.run == one.run, gateways.c.beat == one.beat
        connection.execute(gateways.update().where(*same), {"live": False})
    members = read(connection)
    for one in members:
        if one.run and (clash := one.clash_with(applicant)):
            if one.live:
                raise StoreError(f"the gateway {one.name} uses this store, and {clash}")
            leave(connection, one.run)
    its_own = (one.number for one in members if one.name == applicant.name and not one.live)
    free = (one.number for one in members if not one.run)
    if (number := next(its_own, next(free, len(members)))) >= MAX_GATEWAYS:
        raise StoreError(f"{MAX_GATEWAYS} gateways have used this store in the last hour: wait")
    status = {"live": True, "beat": 0, "applied": applied, "seen_at": _now(connection), "figures": None}
    rows.put(connection, gateways, number=number, **applicant._asdict(), **status)
    rows.delete(connection, variables, name=_MISSED.format(number))
    return number


def leave(connection: Connection, run: str) -> None:
    connection.execute(gateways.update().where(gateways.c.run == run), {"run": None, "live": False})


def long_unresponsive(connection: Connection) -> list[int]:
    before = _now(connection) - RETIRED_AFTER
    return [one.number for one in read(connection) if one.name and not one.live and one.seen_at < before]


def retire(connection: Connection, number: int) -> None:
    nobody = {"name": "", "run": None, "live": False, "figures": None}
    connection.execute(gateways.update().where(gateways.c.number == number), nobody)


def flag_missed_erasure(connection: Connection, revision: int) -> None:
    """Flags the gateways that are offline, since they may hold counts that name the erased subject."""
    for one in read(connection):
        if one.run and (not one.live or one.seen_at < _now(connection) - ABSENT_AFTER):
            rows.set_variable(connection, _MISSED.format(one.number), revision)


def has_missed_erasure(connection: Connection, number: int) -> bool:
    """Whether the gateway is flagged. That holds once more after it catches up, for counts in transit."""
    if revision := rows.read_variable(connection, _MISSED.format(number)):
        caught_up = gateways.c.number == number, gateways.c.applied >= revision
        if connection.execute(select(gateways.c.number).where(*caught_up)).first():
            rows.delete(connection, variables, name=_MISSED.format(number))
    return bool(revision)


def _now(connection: Connection) -> float:
    return float(connection.scalar(select(_NOW)) or 0)
