"""These helpers read and write rows with SQL that both SQLite and PostgreSQL accept."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain
from typing import Any, TypeVar

from msgspec import json
from sqlalchemy import ColumnElement, Connection, Select, Table, Text, bindparam, func, select, text
from sqlalchemy.sql import Executable

from veilmq.store.schema import variables

T = TypeVar("T")
CHUNK = 1000
_VALUE = select(variables.c.value).where(variables.c.name == bindparam("name"))


def delete(connection: Connection, table: Table, **key: Any) -> None:
    connection.execute(_deletion(table, *key), key)


def put(connection: Connection, table: Table, **row: Any) -> None:
    """Changes the row that has this primary key, or adds it."""
    connection.execute(_upsert(table, *row), row)


def read_variables(connection: Connection) -> dict[str, Any]:
    return {row.name: row.value for row in connection.execute(select(variables))}


def read_variable(connection: Connection, name: str, default: Any = None) -> Any:
    value = connection.scalar(_VALUE, {"name": name})
    return default if value is None else value


def set_variable(connection: Connection, name: str, value: object) -> None:
    put(connection, variables, name=name, value=value)


@cache
def _deletion(table: Table, *key: str) -> Executable:
    return table.delete().where(*(table.c[name] == bindparam(name) for name in key))


@cache
def _upsert(table: Table, *names: str) -> Executable:
    columns = ", ".join(f'"{name}"' for name in names)
    key = ", ".join(f'"{column.name}"' for column in table.primary_key)
    marks = ", ".join(f":{name}" for name in names)
    changes = ", ".join(f'"{name}" = excluded."{name}"' for name in names if not table.c[name].primary_key)
    sql = f"INSERT INTO {table.name} ({columns}) VALUES ({marks}) ON CONFLICT ({key}) DO UPDATE SET {changes}"
    return text(sql).bindparams(*(bindparam(name, type_=table.c[name].type) for name in names))


def is_sqlite(connection: Connection) -> bool:
    return connection.dialect.name == "sqlite"


def as_text(connection: Connection, column: ColumnElement[bytes]) -> ColumnElement[str]:
    return (column.cast(Text) if is_sqlite(connection) else func.convert_from(column, "UTF8")).label("text")


def chunks(items: Sequence[T]) -> Iterator[Sequence[T]]:
    return (items[start : start + CHUNK] for start in range(0, len(items), CHUNK))


def insert(
    connection: Connection, table: Table, rows: Sequence[Sequence[object]], on_conflict: str = ""
) -> None:
    """Each row has every column, in the table's order. `on_conflict` is what follows DO."""
    mark = "?" if is_sqlite(connection) else "%s"
    marks = f"({','.join([mark] * len(table.c))})"
    key = ", ".join(column.name for column in table.primary_key)
    ending = on_conflict and f" ON CONFLICT ({key}) DO {on_conflict}"
    for some in chunks(rows):
        statement = f"INSERT INTO {table.name} VALUES {','.join([marks] * len(some))}{ending}"
        connection.exec_driver_sql(statement, tuple(chain.from_iterable(some)))


def fetch(connection: Connection, query: Select[*tuple[Any, ...]]) -> list[list[Any]]:
    """Returns the query's rows, in any order. The columns must be text or integers."""
    return Fetcher(query).fetch(connection)


class Fetcher:
    """A prepared `fetch`, since building a query costs more than reading a hundred rows."""

    def __init__(self, query: Select[*tuple[Any, ...]]) -> None:
        self._plain = query
        self._as_one = select(func.json_group_array(func.json_array(*query.subquery().c)))

    def fetch(self, connection: Connection, **parameters: object) -> list[list[Any]]:
        if not is_sqlite(connection):
            return [list(row) for row in connection.execute(self._plain, parameters).all()]
        return json.decode(connection.scalar(self._as_one, parameters) or "[]", type=list[list[Any]])
