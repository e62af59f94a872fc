"""This module copies between stores: a whole one to PostgreSQL, or later records into a restored backup."""

from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import Connection, func, select

from veilmq.errors import StoreError
from veilmq.store import rows
from veilmq.store.database import Database, Reach
from veilmq.store.migrating import migrate
from veilmq.store.schema import metadata, variables

_ORIGIN = "copied_from"


def copy(source: Database, target: Database) -> dict[str, int]:
    """Copies everything into an empty database in one transaction. Returns each table's number of rows."""
    with _named(source), source.writing() as reader:
        migrate(reader)
        with _named(target), target.writing(Reach.EVERYTHING) as writer:
            migrate(writer)
            if writer.scalar(select(func.count()).select_from(variables)):
                raise StoreError("it has been used already: give an empty database")
            counts = dict.fromkeys(metadata.tables, 0)
            for table in metadata.sorted_tables:
                for some in reader.execute(select(table)).mappings().partitions(rows.CHUNK):
                    writer.execute(table.insert(), [dict(row) for row in some])
                    counts[table.name] += len(some)
            rows.set_variable(writer, _ORIGIN, _mark_of(reader))
    return counts


def was_copied(source: Database, target: Database) -> bool:
    """Whether the target is a copy of the source, and no rule has changed in the source since."""
    with source.reading() as original, target.reading() as shared:
        return bool(rows.read_variable(shared, _ORIGIN) == _mark_of(original))


def _mark_of(connection: Connection) -> list[object]:
    return [rows.read_variable(connection, name) for name in ("authority_instance", "revision")]


@contextmanager
def _named(database: Database) -> Iterator[None]:
    try:
        yield
    except StoreError as error:
        if isinstance(error.__cause__, StoreError):
            raise
        raise StoreError(f"cannot copy, because of {database}: {error}") from error
