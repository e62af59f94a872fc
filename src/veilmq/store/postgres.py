"""`PostgresDatabase` is the store that several gateways share."""

import os
import secrets
import socket
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from threading import Lock
from typing import Any
from weakref import WeakSet

import psycopg
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import Connection, create_engine, exc

from veilmq.errors import SettingsError, StoreError
from veilmq.policy.access.directory import RemoveAccount
from veilmq.policy.changes import Clear
from veilmq.policy.consent.subject_changes import FinishErasure
from veilmq.sessions.model import Claiming
from veilmq.store import rows, schema
from veilmq.store.database import AnyChange, Database, LockScope, Rejected, Revised, RuleChange, Unconfirmed
from veilmq.store.shared import advisory_locks, change_log, claims
from veilmq.store.tables import subjects

CHANNEL = "veilmq"
CHANGED = "changed"
MAX_POOLED = 8

_UNLESS_STATED = {"connect_timeout": "5", "keepalives_idle": "10", "tcp_user_timeout": "10000"}
SESSION_SETTINGS = """
    SET idle_in_transaction_session_timeout = '2min';
    SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 3;
    SET default_transaction_isolation = 'read committed';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'
"""
_ABOUT_THE_DATA = "22", "23", "54"
"""Classes of SQLSTATE: a bad value, a broken constraint, and a limit of the program."""
_NAMING_A_SUBJECT = (
    "subjects, bindings, views, erasures, change_log, accounts, sessions, subscriptions, claims"
)

_MISTYPED = (
    "the store must look like postgresql://user:password@host:5432/database?sslmode=require: check the port "
    "and the options, and in a password write %40 for @, %2F for /, %25 for % and %20 for a space"
)


class PostgresDatabase(Database):
    has_own_clock = True

    def __init__(self, url: str) -> None:
        self.run = secrets.token_hex(8)
        """A random id for this run of the gateway, in `gateways`, in its claims and on its connections."""
        self.has_joined = False
        self.lock_proofs: set[int] = set()
        """For each lock that this gateway holds, the key of an advisory lock that proves it still does."""
        stated = _parse(url)
        self._generation = 0
        """How often all connections have been aborted. PostgreSQL may not have noticed yet."""
        own = {"application_name": f"veilmq {self.run} 0", "client_encoding": "utf8"}
        self.parameters: dict[str, Any] = {**_UNLESS_STATED, **stated, **own}
        self._connections: WeakSet[psycopg.BaseConnection[Any]] = WeakSet()
        self._watching = Lock()
        self._engine = create_engine(
            "postgresql+psycopg://",
            creator=self._connect,
            hide_parameters=True,
            pool_size=2,
            max_overflow=MAX_POOLED - 2,
            pool_pre_ping=True,
        )

    def __str__(self) -> str:
        host, port, name = (self.parameters.get(key) for key in ("host", "port", "dbname"))
        return f"postgresql://{host or ''}{f':{port}' if port else ''}/{name or ''}"

    @contextmanager
    def writing(self, reach: LockScope = LockScope.RULES) -> Iterator[Connection]:
        committing = False
        try:
            with self._engine.begin() as connection:
                self._take_locks(connection, reach)
                self._check_membership(connection, reach)
                yield connection
                committing = True
        except (exc.DBAPIError, exc.TimeoutError) as error:
            state = getattr(getattr(error, "orig", None), "sqlstate", None) or ""
            if state.startswith(_ABOUT_THE_DATA):
                raise Rejected(describe(error)) from error
            kind = Unconfirmed if committing else StoreError
            raise kind(describe(error)) from error

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        try:
            with self._engine.begin() as connection:
                connection.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY")
                yield connection
        except (exc.DBAPIError, exc.TimeoutError) as error:
            raise StoreError(describe(error)) from error

    def scrub(self, texts: Sequence[bytes] | None) -> bool:
        """PostgreSQL offers no way to overwrite a deleted row, so this only frees its space."""
        with self.writing() as connection:
            change_log.drop_applied(connection)
            rows.delete(connection, schema.variables, name=subjects.SCRUB_IS_DUE)
        with suppress(psycopg.Error), self._connect() as vacuuming:
            vacuuming.autocommit = True
            vacuuming.execute(f"VACUUM (SKIP_LOCKED) {_NAMING_A_SUBJECT}")
        return True

    def close(self) -> None:
        self._engine.dispose()

    def watch(self, connection: psycopg.BaseConnection[Any]) -> None:
        with self._watching:
            self._connections.add(connection)

    def abort_connections(self) -> None:
        """Shuts down every connection's socket, which wakes any thread that waits for a silent server."""
        with self._watching:
            connections = list(self._connections)
        self._generation += 1
        self.parameters["application_name"] = f"veilmq {self.run} {self._generation}"
        for connection in connections:
            with suppress(psycopg.Error, OSError), socket.socket(fileno=os.dup(connection.fileno())) as end:
                end.shutdown(socket.SHUT_RDWR)

    def _connect(self) -> psycopg.Connection[Any]:
        connection = psycopg.connect(**self.parameters)
        self.watch(connection)
        connection.execute(SESSION_SETTINGS)
        connection.commit()
        return connection

    def _take_locks(self, connection: Connection, reach: LockScope) -> None:
        if self.has_joined:
            connection.exec_driver_sql(advisory_locks.TAKE[reach])
            return
        # There may be no other gateway to evict the holder, which may be this one's last run.
        while not _locks_within_a_second(connection, reach):
            with suppress(exc.ProgrammingError), self._engine.connect() as other:  # No tables yet.
                other.exec_driver_sql(advisory_locks.FREE_UNRESPONSIVE)

    def _check_membership(self, connection: Connection, reach: LockScope) -> None:
        """Refuses the write if the gateway has lost its membership or a lock, as it may after a pause."""
        if not self.has_joined:
            return
        proofs = () if reach is LockScope.OWN else tuple(self.lock_proofs)
        lost = "".join(f" AND NOT pg_try_advisory_xact_lock({proof})" for proof in proofs)
        query = f"SELECT 1 FROM gateways WHERE run = %s{lost}"
        if not connection.exec_driver_sql(query, (self.run,)).first():
            raise StoreError("this gateway was out of touch with it for too long")

    def _reach_of(self, rules: Sequence[RuleChange]) -> LockScope:
        if any(isinstance(one, Clear | RemoveAccount | FinishErasure) for one in rules):
            return LockScope.EVERYTHING  # These change other gateways' sessions or chains.
        return LockScope.RULES if rules else LockScope.OWN

    def _in_order(self, changes: Sequence[AnyChange]) -> Iterator[tuple[int, AnyChange]]:
        """All gateways lock client ids in the same order, so none waits for one that waits for it."""

        def rank(entry: tuple[int, AnyChange]) -> tuple[bool, str]:
            _, change = entry
            return (False, change.client_id) if isinstance(change, Claiming) else (True, "")

        return iter(sorted(enumerate(changes), key=rank))

    def own_time(self, connection: Connection) -> float:
        return float(connection.exec_driver_sql("SELECT extract(epoch FROM clock_timestamp())").scalar_one())

    def _revise(self, connection: Connection, before: int, revised: Revised) -> None:
        super()._revise(connection, before, revised)
        for change, _ in revised:
            if isinstance(change, RemoveAccount):
                claims.end_sessions_of(connection, change.name)
        change_log.append(connection, before, revised)
        connection.exec_driver_sql(f"NOTIFY {CHANNEL}, '{CHANGED}'")


def _locks_within_a_second(connection: Connection, reach: LockScope) -> bool:
    try:
        with connection.begin_nested():
            connection.exec_driver_sql("SET LOCAL lock_timeout = '1s'")
            connection.exec_driver_sql(advisory_locks.TAKE[reach])
            connection.exec_driver_sql("SET LOCAL lock_timeout = DEFAULT")
    except exc.DBAPIError as error:
        if isinstance(error.orig, psycopg.errors.LockNotAvailable):
            return False
        raise
    return True


def describe(error: BaseException) -> str:
    """Returns only the error's first line, since the others may quote a row."""
    return str(getattr(error, "orig", error)).strip().partition("\n")[0] or "the connection was lost"


def _parse(url: str) -> dict[str, Any]:
    """Parses the URL. The error quotes none of it, since any part may be the password."""
    try:
        stated = conninfo_to_dict(url)
    except psycopg.Error:
        raise SettingsError(_MISTYPED) from None
    names, ports = f"{stated.get('host')}{stated.get('dbname')}", str(stated.get("port", ""))
    if "@" in names or "=" in names or ports.strip("0123456789,"):
        raise SettingsError(_MISTYPED)
    return stated
