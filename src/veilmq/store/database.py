"""Opens the database, brings it up to date, and writes changes durably."""

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import URL, Connection, create_engine, event, inspect, text
from sqlalchemy.exc import DBAPIError

from veilmq.errors import StoreError
from veilmq.gate.records import Change, Session, SessionChange
from veilmq.policy.changes import PolicyState
from veilmq.policy.directory import DirectoryChange
from veilmq.policy.registry import RegistryChange, RegistryState
from veilmq.store import directory, policy, registry, rows, sessions
from veilmq.store.schema import HEAD

MIGRATIONS = Path(__file__).parent / "migrations"


class Stored(NamedTuple):
    policy: PolicyState
    sessions: list[Session]
    registry: RegistryState


class Database:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._engine = create_engine(URL.create("sqlite", database=str(path)), hide_parameters=True)
        event.listen(self._engine, "connect", _configure_sqlite)
        event.listen(self._engine, "begin", lambda connection: connection.exec_driver_sql("BEGIN IMMEDIATE"))

    def open(self, configured: Mapping[str, object]) -> Stored:
        """`configured` holds those settings of the configuration that a command can set too."""
        try:
            self._path.touch(0o600)
            with self._transaction() as connection:
                _migrate(connection)
                policy.adopt_settings(connection, configured)
                return Stored(policy.read(connection), sessions.read(connection), registry.read(connection))
        except (StoreError, OSError) as error:
            raise StoreError(f"cannot open {self._path}: {error}") from error

    def write(self, changes: Sequence[Change | RegistryChange]) -> list[int]:
        """All in one transaction. Gives the policy's revision after each change."""
        with self._transaction() as connection:
            before = revision = rows.read_variables(connection).get("revision", 0)
            revisions = []
            for change in changes:
                if isinstance(change, SessionChange):
                    sessions.write(connection, change)
                else:
                    revision += 1
                    if isinstance(change, DirectoryChange):
                        directory.write(connection, change, revision)
                    elif isinstance(change, RegistryChange):
                        registry.write(connection, change, revision)
                    else:
                        policy.write(connection, change)
                revisions.append(revision)
            if revision != before:
                rows.set_variable(connection, "revision", revision)
            return revisions

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def _transaction(self) -> Iterator[Connection]:
        try:
            with self._engine.begin() as connection:
                yield connection
        except DBAPIError as error:
            raise StoreError(str(error.orig)) from error


def _configure_sqlite(connection: sqlite3.Connection, _: object) -> None:
    connection.isolation_level = None  # Or the driver would run migrations outside the transaction.
    for pragma in ("journal_mode = WAL", "synchronous = FULL", "foreign_keys = ON"):
        connection.execute(f"PRAGMA {pragma}")


def _migrate(connection: Connection) -> None:
    version = None
    if inspect(connection).has_table("alembic_version"):
        version = connection.scalar(text("SELECT version_num FROM alembic_version"))
    if version == HEAD:
        return
    if version and version > HEAD:
        raise StoreError(
            f"a newer veilmq wrote it (schema {version}, and this one knows {HEAD}): upgrade veilmq"
        )

    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
    command.upgrade(config, "head")
