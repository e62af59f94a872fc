"""This module stores the latest clock reading, so that a start can tell whether the clock has jumped."""

from msgspec import convert, to_builtins
from sqlalchemy import Connection, func, select

from veilmq.errors import StoreError
from veilmq.store import rows
from veilmq.store.schema import audit_checkpoints, audit_entries
from veilmq.timekeeping import VERSION, Reading

_READING, _ACCEPTANCES = "clock", "clock_acceptances"


def read(connection: Connection) -> Reading | None:
    if (stored := rows.read_variable(connection, _READING)) is None:
        return None
    if stored["version"] != VERSION:
        raise StoreError("a newer release has recorded the time in this store: upgrade veilmq")
    return convert(stored, Reading)


def read_or_infer(connection: Connection) -> Reading | None:
    """Returns the reading. Earlier releases stored none, so it falls back on the last audit entry's time."""
    if stored := read(connection):
        return stored
    last = select(func.max(audit_checkpoints.c.number)).scalar_subquery()
    at = connection.scalar(select(audit_entries.c.at).where(audit_entries.c.number == last))
    return None if at is None else Reading(steady=at / 1000, time=at / 1000)


def write(connection: Connection, reading: Reading) -> None:
    rows.set_variable(connection, _READING, to_builtins(reading))


def ago(connection: Connection, seconds: float) -> float:
    """The time before which everything is surely that old. Pruning goes by this, and by no clock."""
    reading = read(connection)
    return reading.ago(seconds) if reading else 0


def acceptances(connection: Connection) -> int:
    """How often an operator has vouched for the system's clock. Each gateway follows when this rises."""
    return int(rows.read_variable(connection, _ACCEPTANCES, 0))


def accept(connection: Connection) -> None:
    rows.set_variable(connection, _ACCEPTANCES, acceptances(connection) + 1)
