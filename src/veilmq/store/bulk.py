"""Many rows in one step of SQLite.

Its driver gives up the interpreter lock for every step, and beside a busy event loop each costs a wait.
"""

from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, TypeVar

from msgspec import json
from sqlalchemy import Connection, Select, Table, func, select

T = TypeVar("T")
CHUNK = 1000


def chunks(items: Sequence[T]) -> Iterator[Sequence[T]]:
    return (items[start : start + CHUNK] for start in range(0, len(items), CHUNK))


def insert(
    connection: Connection, table: Table, rows: Sequence[Sequence[object]], on_conflict: str = ""
) -> None:
    """Each row has every column, in the table's order."""
    marks = f"({','.join('?' * len(table.c))})"
    key = ", ".join(column.name for column in table.primary_key)
    ending = on_conflict and f" ON CONFLICT ({key}) DO UPDATE SET {on_conflict}"
    for some in chunks(rows):
        statement = f"INSERT INTO {table.name} VALUES {','.join([marks] * len(some))}{ending}"
        connection.exec_driver_sql(statement, tuple(chain.from_iterable(some)))


def fetch(connection: Connection, query: Select[*tuple[Any, ...]]) -> list[list[Any]]:
    """For columns of text and whole numbers. The order is not kept."""
    return Fetcher(query).fetch(connection)


class Fetcher:
    """For a query that is run many times, since building one costs more than a hundred rows do."""

    def __init__(self, query: Select[*tuple[Any, ...]]) -> None:
        self._query = select(func.json_group_array(func.json_array(*query.subquery().c)))

    def fetch(self, connection: Connection, **parameters: object) -> list[list[Any]]:
        return json.decode(connection.scalar(self._query, parameters) or "[]", type=list[list[Any]])
