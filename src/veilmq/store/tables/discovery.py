"""This module stores the last result of `veilmq discover`."""

from typing import Any

from sqlalchemy import Connection

from veilmq.store import rows
from veilmq.store.schema import variables

_NAME = "discovery"


def read(connection: Connection) -> dict[str, Any] | None:
    stored: dict[str, Any] | None = rows.read_variable(connection, _NAME)
    return stored


def write(connection: Connection, result: dict[str, Any]) -> None:
    rows.set_variable(connection, _NAME, result)


def forget(connection: Connection) -> None:
    """An erasure calls this, since a level or key that was not recognised as a name may be the subject's."""
    rows.delete(connection, variables, name=_NAME)
