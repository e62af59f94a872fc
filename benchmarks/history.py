"""Gives a data folder an audit's past, by an artificial clock, while no server runs on it."""

import sqlite3
import time
from contextlib import closing, contextmanager

from veilmq.audit import chain
from veilmq.audit.chain import Chain, Draft
from veilmq.audit.writer import DAY, AuditWriter, Flow
from veilmq.folder import DataFolder
from veilmq.policy.verdicts import ALLOWED
from veilmq.store.sqlite import SqliteDatabase
from veilmq.store.tables import subjects

FLOW = Flow("insurer", "billing", "fleet/#", "delivered", ALLOWED.code)
REVISION = 1000
MINUTES_A_DAY = DAY // 60


@contextmanager
def _writing(data):
    with closing(SqliteDatabase(DataFolder(data).database)) as database:
        database.open({})
        with database.writing() as connection:
            yield connection


def _past(minutes):
    """The start of each, from a midnight."""
    first = (int(time.time()) - 60 * minutes) // DAY * DAY
    return range(first, first + 60 * minutes, 60)


def count(data, names, minutes):
    """Each subject's message of each minute reaches one reader. It is counted as the server does it."""
    outcomes = {
        (ALLOWED, FLOW.reader, FLOW.purpose, name, REVISION, FLOW.reservation, ()): 1 for name in names
    }
    past = _past(minutes)
    with _writing(data) as connection:
        writer = AuditWriter(connection, past.start)
        writer.start(connection, past.start, {})
        for start in past:
            writer.record_counts(connection, outcomes, start + 59, start + 60)
        writer.stop(connection, past.stop)


def count_quickly(data, names, minutes):
    """Like `count`, but the rows go straight into their table, and the entries are signed by the hour."""
    past = _past(minutes)
    with _writing(data) as connection:
        entries, execute = Chain(connection), connection.exec_driver_sql
        refs = sorted(one.ref for one in subjects.ensure(connection, names).values())
        execute("CREATE TEMP TABLE counted (ref INTEGER PRIMARY KEY)")
        execute("INSERT INTO counted VALUES (?)", [(ref,) for ref in refs])
        for hour in (past[place : place + 60] for place in range(0, minutes, 60)):
            if hour.start % DAY == 0:
                opening = [Draft(chain.DAY, {}), Draft(chain.FLOW, FLOW._asdict())]
                _, flow = entries.append(connection, opening, hour.start)
            tails = [(flow, REVISION, start + 59, start + 60, 1) for start in hour]
            drafts = [_closing(start // 60, refs, tail) for start, tail in zip(hour, tails, strict=True)]
            numbers = entries.append(connection, drafts, hour.stop)
            execute(
                "INSERT INTO audit_counts SELECT ?, ref, ?, ?, ?, ?, ? FROM counted",
                [(number, *tail) for number, tail in zip(numbers, tails, strict=True)],
            )


def _closing(minute, refs, tail):
    digest = chain.digest_of_counts([(ref, *tail) for ref in refs])
    return Draft(chain.COUNTS, {"minute": minute, "rows": len(refs), "digest": digest})


def audit_bytes(data):
    """The pages of its tables and their indexes."""
    names = "SELECT name FROM sqlite_master WHERE tbl_name LIKE 'audit%'"
    return _ask(data, f"SELECT sum(pgsize) FROM dbstat WHERE name IN ({names})")


def rewrites(data):
    """A number that each VACUUM raises by one."""
    return _ask(data, "PRAGMA schema_version")


def _ask(data, query):
    with closing(sqlite3.connect(DataFolder(data).database)) as connection:
        return connection.execute(query).fetchone()[0]
