"""A gateway that fails in the middle of a change neither holds up the others for long nor undoes theirs."""

import pytest

from tests.support.waiting import DEADLINE, eventually
from veilmq import VeilmqError
from veilmq.mqtt import packets as p
from veilmq.store.peers import LockKey

pytestmark = pytest.mark.cluster


def assert_only_the_withdrawal_counts(late_grant, *nodes):
    with pytest.raises(VeilmqError, match="nothing was changed"):
        late_grant.result(2 * DEADLINE)
    for node in nodes:
        node.wait_until_ready()
        assert node.consents("ann") == {"research": "withdrawn"}
    assert nodes[0].api("GET", "audit/verify")["intact"]


@pytest.mark.parametrize("how", ["freeze", "silence", "strand"])
def test_one_that_fails_inside_a_transaction(start, database, meanwhile, how):
    here, away = start(2)
    here.admin.grant("ann", "research")
    with database.stalling("consents"):
        late = meanwhile(away.admin.grant, "ann", "marketing")
        database.wait_for_writer("consents")
        away.leave(how)
    meanwhile(here.admin.withdraw, "ann", "research").result(DEADLINE)
    away.come_back()
    assert_only_the_withdrawal_counts(late, here, away)


def test_one_that_freezes_between_reading_and_writing(start, database, meanwhile):
    here, away = start(2)
    here.admin.grant("ann", "research")
    bystander = away.client()
    with database.stalling("claims"):  # The grant queues up behind this client's claim.
        away.socket().send(p.Connect("slow", bystander.version, True))
        database.wait_for_writer("claims")
        late = meanwhile(away.admin.grant, "ann", "marketing")
        database.wait_for_holder(LockKey.CONSENT)
        bystander.ping()
        away.leave("freeze")
    meanwhile(here.admin.withdraw, "ann", "research").result(DEADLINE)
    away.come_back()
    assert_only_the_withdrawal_counts(late, here, away)


def test_a_gateway_frees_what_its_own_lost_connections_hold(start, database, meanwhile):
    """The store takes them to be alive, and there is nobody to evict it."""
    [node] = start(1)
    node.admin.grant("ann", "research")
    with database.stalling("consents"):
        late = meanwhile(node.admin.grant, "ann", "marketing")
        database.wait_for_writer("consents")
        node.leave("strand")
    late.exception(DEADLINE)
    node.come_back()
    eventually(lambda: "has caught up" in node.gateway.log())
    meanwhile(node.admin.withdraw, "ann", "research").result(DEADLINE)
    assert_only_the_withdrawal_counts(late, node)


@pytest.mark.parametrize("table", ["consents", "claims"], ids=["in a transaction", "with a turn"])
def test_a_lone_gateway_that_lost_its_power_is_not_locked_out_by_its_last_run(
    start, database, meanwhile, table
):
    [node] = start(1)
    node.admin.grant("ann", "research")
    with database.stalling(table):
        if table == "claims":
            node.socket().send(p.Connect("slow", node.socket().version, True))
            database.wait_for_writer(table)
        meanwhile(node.admin.grant, "ann", "marketing")
        database.wait_for_writer(table)
        database.wait_for_holder(LockKey.CONSENT)
        node.leave("strand")
        node.gateway.kill()
    if table == "claims":  # With no transaction left in its way, only the turn is.
        writers = "pg_stat_activity WHERE datname = current_database() AND state = 'idle in transaction'"
        eventually(lambda: database.rows(f"SELECT pg_terminate_backend(pid) FROM {writers}"))
    node.relay.mend()
    meanwhile(node.gateway.start).result(2 * DEADLINE)
    meanwhile(node.admin.withdraw, "ann", "research").result(DEADLINE)
    assert node.consents("ann") == {"research": "withdrawn"}
