"""Gateways as processes, each with its own way to the store, and a look into that store."""

import sys
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection, HTTPException
from types import SimpleNamespace

import psycopg

from tests.support.fleet import Fleet
from tests.support.waiting import DEADLINE, eventually
from tools.cluster.processes import HOST
from veilmq.store.shared.advisory_locks import LOCK_SPACE


def launcher(*statements):
    """A command that runs these before veilmq. Compiled modules would not notice them."""
    return [sys.executable, "-c", "\n".join([*statements, "from veilmq.cli import main", "main()"])]


def readiness(gateway):
    """The status of /readyz, or None if nothing answers."""
    with suppress(OSError, HTTPException), closing(HTTPConnection(HOST, gateway.http_port, DEADLINE)) as http:
        http.request("GET", "/readyz")
        return http.getresponse().status
    return None


class Node(Fleet):
    def __init__(self, gateway, relay, cleanup):
        self.gateway, self.relay = gateway, relay
        super().__init__(SimpleNamespace(url=gateway.url, cleanup=cleanup, data=gateway.data))

    def wait_until_ready(self):
        eventually(lambda: readiness(self.gateway) == 200, 2 * DEADLINE)

    def wait_until_lapsed(self):
        eventually(lambda: readiness(self.gateway) == 503)

    def leave(self, how):
        (self.gateway.freeze if how == "freeze" else getattr(self.relay, how))()

    def come_back(self):
        self.relay.mend()
        self.gateway.thaw()

    def consents(self, subject):
        return {row["purpose"]: row["status"] for row in self.admin.consents(subject)}


class Store:
    def __init__(self, url):
        self.url = url

    def rows(self, sql, *values):
        with psycopg.connect(self.url) as connection:
            return connection.execute(sql, values or None).fetchall()

    @contextmanager
    def stalling(self, table):
        """Whoever writes to the table stops there, in the middle of a transaction."""
        with psycopg.connect(self.url) as connection:
            connection.execute(f"LOCK TABLE {table} IN EXCLUSIVE MODE")
            yield

    def wait_for_writer(self, table):
        waiting = "SELECT 1 FROM pg_locks WHERE NOT granted AND relation = %s::regclass"
        eventually(lambda: self.rows(waiting, table))

    def wait_for_holder(self, turn):
        held = """
            SELECT 1 FROM pg_locks JOIN pg_stat_activity USING (pid)
            WHERE (classid, objid) = (%s::oid, %s::oid) AND state = 'idle' AND datname = current_database()
        """
        eventually(lambda: self.rows(held, LOCK_SPACE, int(turn)))

    def tables_naming(self, text):
        tables = self.rows("SELECT tablename FROM pg_tables WHERE schemaname = 'public'")
        return [table for (table,) in tables if text in repr(self.rows(f"SELECT * FROM {table}"))]
