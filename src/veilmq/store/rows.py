"""Small statements that every table needs, in SQL that any database takes."""

from typing import Any

from sqlalchemy import Connection, Table, select

from veilmq.store.schema import variables


def delete(connection: Connection, table: Table, **key: Any) -> None:
    connection.execute(table.delete().where(*(table.c[name] == value for name, value in key.items())))


def put(connection: Connection, table: Table, **row: Any) -> None:
    """Changes the row that has this primary key, or adds it."""
    same_key = (column == row[column.name] for column in table.primary_key)
    if not connection.execute(table.update().where(*same_key), row).rowcount:
        connection.execute(table.insert(), row)


def read_variables(connection: Connection) -> dict[str, Any]:
    return {row.name: row.value for row in connection.execute(select(variables))}


def read_variable(connection: Connection, name: str, default: Any = None) -> Any:
    value = connection.scalar(select(variables.c.value).where(variables.c.name == name))
    return default if value is None else value


def set_variable(connection: Connection, name: str, value: object) -> None:
    put(connection, variables, name=name, value=value)
