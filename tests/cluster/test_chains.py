"""What becomes of a gateway's place, and of its chain in the audit, when it dies."""

import time
from contextlib import closing

import pytest

from tests.support.waiting import eventually
from veilmq.audit import chain
from veilmq.audit.pruning import prune
from veilmq.audit.verify import verify
from veilmq.audit.writer import DAY, AuditWriter
from veilmq.cluster.joining import tidy
from veilmq.store.database import LockScope
from veilmq.store.opening import shared_store
from veilmq.store.shared.gateways import RETIRED_AFTER
from veilmq.store.tables import clock

pytestmark = pytest.mark.cluster


def deliver_one(node):
    node.admin.grant("ann", "research")
    reader = node.reader_for("research")
    node.publish("fleet/ann/km", "42")
    assert node.received(reader) == ["42"]
    assert delivered(node) == [1]


def delivered(node):
    return [line["delivered"] for line in node.admin.report(subject="ann")]


def retire_the_silent(database):
    eventually(lambda: database.rows("SELECT 1 FROM gateways WHERE NOT live"))
    database.rows("UPDATE gateways SET seen_at = seen_at - %s WHERE NOT live RETURNING 1", RETIRED_AFTER)
    with closing(shared_store(database.url)) as store:
        tidy(store)


def test_a_killed_gateway_takes_up_its_own_chain_and_records_the_crash(start):
    here, killed = start(2)
    deliver_one(killed)
    killed.gateway.kill()
    killed.gateway.start()
    found = here.api("GET", "audit/verify")
    assert (found["intact"], found["crashes"], found["chains"], delivered(here)) == (True, 1, 2, [1])


def test_a_dead_gateway_s_chain_is_closed_and_pruned_in_its_time(start, database):
    [here], [dead] = start(1), start(1)
    deliver_one(dead)
    dead.gateway.kill()
    retire_the_silent(database)
    found = here.api("GET", "audit/verify")
    assert (found["intact"], found["crashes"], delivered(here)) == (True, 1, [1])
    assert database.rows("SELECT * FROM audit_open_counts") == []

    with closing(shared_store(database.url)) as store, store.writing(LockScope.EVERYTHING) as connection:
        clock.write(connection, clock.read(connection).after(2 * DAY + 60))
        while prune(connection, AuditWriter(connection, time.time()), 1, time.time() + 2 * DAY + 60):
            pass
        assert verify(connection).rows == 0
    left = database.rows("SELECT kind FROM audit_entries WHERE number > %s ORDER BY number", chain.SPAN)
    assert left == [(chain.DAY,), (chain.PRUNED,)]

    [successor] = start(1)
    found = successor.api("GET", "audit/verify")
    assert (found["intact"], found["chains"]) == (True, 2)


def test_one_that_thaws_after_its_place_was_given_away_takes_another(start, database):
    [here], [frozen] = start(1), start(1)
    deliver_one(frozen)
    frozen.leave("freeze")
    retire_the_silent(database)
    start(1)
    frozen.come_back()
    eventually(lambda: frozen.gateway.log().count("\nready on ") == 2)
    found = here.api("GET", "audit/verify")
    assert (found["intact"], found["chains"], found["crashes"]) == (True, 3, 1)
