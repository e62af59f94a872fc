"""This module stores which bridges each gateway has, so that any gateway can report them all."""

from collections.abc import Iterable

from msgspec import Struct, convert, to_builtins
from msgspec.structs import replace
from sqlalchemy import Connection, select

from veilmq.store import rows
from veilmq.store.schema import gateways


class StoredBridge(Struct, frozen=True):
    """It has no topic filter, since one may hold a subject's id."""

    principal: str
    address: str
    purpose: str | None
    """None if the bridge sends nothing out."""
    since: float = 0


def of_gateway(connection: Connection, gateway: int) -> list[StoredBridge]:
    return convert(rows.read_variable(connection, _name(gateway), []), list[StoredBridge])


def of_all_gateways(connection: Connection, own: int) -> list[StoredBridge]:
    numbers = connection.scalars(select(gateways.c.number)).all() if own else []
    return [one for number in sorted({own, *numbers}) for one in of_gateway(connection, number)]


def write(connection: Connection, gateway: int, configured: Iterable[StoredBridge], now: float) -> None:
    """A bridge that is unchanged keeps its age."""
    earlier = {replace(one, since=0): one for one in of_gateway(connection, gateway)}
    dated = [earlier.get(one) or replace(one, since=now) for one in configured]
    rows.set_variable(connection, _name(gateway), to_builtins(dated))


def _name(gateway: int) -> str:
    return f"bridges {gateway}"
