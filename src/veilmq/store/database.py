"""`Database` is what SQLite and PostgreSQL have in common: migrating, loading and writing changes."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection, inspect, text

from veilmq.errors import StoreError
from veilmq.policy.access.directory import DirectoryChange
from veilmq.policy.access.service_registry import RegistryChange, RegistryState
from veilmq.policy.blinded.rules import BlindChange
from veilmq.policy.changes import PolicyChange, PolicyState
from veilmq.policy.consent.subject_changes import SubjectChange
from veilmq.policy.revisions import next_revision
from veilmq.sessions.model import Change, Claiming, Session, SessionChange
from veilmq.store import rows
from veilmq.store.schema import HEAD, metadata
from veilmq.store.shared import claims
from veilmq.store.tables import blinded, clock, directory, policy, registry, sessions, subjects

MIGRATIONS = Path(__file__).parent / "migrations"


def version_of(connection: Connection) -> str | None:
    if not inspect(connection).has_table("alembic_version"):
        return None
    version: str | None = connection.scalar(text("SELECT version_num FROM alembic_version"))
    return version


def migrate(connection: Connection) -> None:
    version = version_of(connection)
    if version == HEAD:
        return
    if version and version > HEAD:
        raise StoreError(
            f"a newer veilmq wrote it (schema {version}, and this one knows {HEAD}): upgrade veilmq"
        )

    if version is None:
        if taken := metadata.tables.keys() & inspect(connection).get_table_names():
            raise StoreError(
                f"another program has a table {min(taken)!r} there: give veilmq its own database"
            )
        metadata.create_all(connection)
        connection.execute(text("CREATE TABLE alembic_version (version_num VARCHAR(32) PRIMARY KEY)"))
        connection.execute(text("INSERT INTO alembic_version VALUES (:head)"), {"head": HEAD})
        return
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
    command.upgrade(config, "head")


RuleChange = PolicyChange | RegistryChange
AnyChange = Change | RegistryChange
Revised = list[tuple[RuleChange, int]]
"""Changes, each with the revision that it made."""


class LockScope(Enum):
    """What a write transaction touches, and so which locks it needs."""

    OWN = auto()
    """This gateway's sessions and its chain of the audit."""
    RULES = auto()
    EVERYTHING = auto()


class Unconfirmed(StoreError):
    """Contact was lost during a commit, which may have succeeded."""


class Rejected(StoreError):
    """The database works, but refuses this data, such as a key that is too long for its index."""


class Stored(NamedTuple):
    policy: PolicyState
    sessions: list[Session]
    registry: RegistryState


class Database(ABC):
    has_own_clock = False
    known_time: Callable[[], float] | None = None
    """A running server's time of day, which a clock that is set back does not move."""

    def open(self, configured: Mapping[str, object] | None, *, with_sessions: bool = True) -> Stored:
        """Migrates and loads the store. `configured` has the settings that commands can set too, or None."""
        try:
            with self.writing() as connection:
                self._prepare(connection, configured)
            with self.reading() as connection:  # This takes long, and must not hold up other gateways.
                return self._read(connection, with_sessions=with_sessions)
        except (StoreError, OSError) as error:
            raise StoreError(f"cannot open {self}: {error}") from error

    def write(
        self, changes: Sequence[AnyChange], also: Callable[[Connection, list[int]], None] | None = None
    ) -> list[int | None]:
        """Writes the changes in one transaction, in which `also` is called with the rule changes' revisions.

        Returns for each change its revision, or 0 for a session's, or None if its claim has been lost.
        """
        results: list[int | None] = [0] * len(changes)
        rules = [one for one in changes if not isinstance(one, SessionChange | Claiming)]
        with self.writing(self._reach_of(rules)) as connection:
            before = rows.read_variable(connection, "revision", 0) if rules else 0
            first = next_revision(before, self._time_of_day(connection)) if rules else 0
            revisions = list(range(first, first + len(rules)))
            unused = iter(revisions)
            for index, change in self._in_order(changes):
                if isinstance(change, SessionChange):
                    sessions.write(connection, change)
                elif isinstance(change, Claiming):
                    results[index] = 0 if claims.write(connection, change) else None
                else:
                    results[index] = revision = next(unused)
                    _write_rule(connection, change, revision)
            if rules:
                self._revise(connection, before, list(zip(rules, revisions, strict=True)))
                if also:
                    also(connection, revisions)
            return results

    @abstractmethod
    def writing(self, reach: LockScope = LockScope.RULES) -> AbstractContextManager[Connection]: ...

    @abstractmethod
    def reading(self) -> AbstractContextManager[Connection]:
        """Opens a read transaction, which sees one snapshot and blocks no writer."""

    @abstractmethod
    def scrub(self, texts: Sequence[bytes] | None) -> bool:
        """Overwrites deleted rows that held these texts, or all if None. False asks for a retry."""

    @abstractmethod
    def close(self) -> None: ...

    def own_time(self, connection: Connection) -> float | None:
        """What the database's own clock shows, if it has one."""
        return None

    def _prepare(self, connection: Connection, configured: Mapping[str, object] | None) -> None:
        migrate(connection)
        for part in directory, subjects, registry:
            part.prepare(connection)
        if configured is not None:
            policy.adopt_settings(connection, configured)

    def _read(self, connection: Connection, *, with_sessions: bool) -> Stored:
        found = sessions.read(connection) if with_sessions else []
        return Stored(policy.read(connection), found, registry.read(connection))

    def _reach_of(self, rules: Sequence[RuleChange]) -> LockScope:
        return LockScope.RULES

    def _in_order(self, changes: Sequence[AnyChange]) -> Iterator[tuple[int, AnyChange]]:
        return enumerate(changes)

    def _time_of_day(self, connection: Connection) -> float:
        if self.known_time:
            return max(self.own_time(connection) or 0, self.known_time())
        last = clock.read(connection)
        return max(self.own_time(connection) or time.time(), last.time if last else 0)

    def _revise(self, connection: Connection, before: int, revised: Revised) -> None:
        _, latest = revised[-1]
        rows.set_variable(connection, "revision", latest)


def _write_rule(connection: Connection, change: RuleChange, revision: int) -> None:
    if isinstance(change, DirectoryChange):
        directory.write(connection, change, revision)
    elif isinstance(change, RegistryChange):
        registry.write(connection, change, revision)
    elif isinstance(change, SubjectChange):
        subjects.write(connection, change, revision)
    elif isinstance(change, BlindChange):
        blinded.write(connection, change)
    else:
        policy.write(connection, change, revision)
