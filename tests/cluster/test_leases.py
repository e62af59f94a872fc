"""A gateway that is out of touch with the store acts on no stale rule, loses nothing, and catches up."""

import time

import pytest

from tests.cluster.nodes import launcher, readiness
from tests.support.waiting import DEADLINE, eventually
from veilmq.cluster.follower import LEASE_SECONDS
from veilmq.mqtt import packets as p
from veilmq.mqtt.codes import Reason

pytestmark = pytest.mark.cluster


@pytest.mark.parametrize("how", ["freeze", "cut", "silence"])
def test_a_gateway_that_is_away_delivers_nothing_stale_and_loses_nothing(start, how):
    here, away = start(2)
    for subject in ("ann", "bob"):
        here.admin.grant(subject, "research")
    reader = away.reader_for("research")
    here.publish("fleet/ann/km", "before")
    assert here.received(reader) == ["before"]

    away.leave(how)
    if how == "freeze":  # It is permitted now, and will not be when it is judged.
        here.publish("fleet/ann/km", "overtaken")
    asked = time.monotonic()
    here.admin.withdraw("ann", "research")
    assert time.monotonic() - asked < 3 * LEASE_SECONDS
    for number in range(50):
        here.publish("fleet/ann/km", "forbidden")
        here.publish("fleet/bob/km", str(number))
    if how != "freeze":
        reader.ping()  # It has had its chance to deliver them.
        assert not reader.set_aside
    away.come_back()
    assert here.received(reader) == [str(number) for number in range(50)]
    away.wait_until_ready()
    assert away.consents("ann") == {"research": "withdrawn"}


def test_changes_stop_waiting_for_a_gateway_that_has_lost_its_lease(start, database):
    here, away = start(2)
    away.leave("freeze")
    eventually(lambda: database.rows("SELECT count(*) FROM gateways WHERE live") == [(1,)])
    began = time.monotonic()
    for number in range(10):
        here.admin.grant("ann", f"purpose{number}")
    assert time.monotonic() - began < 5 * LEASE_SECONDS


def test_a_publish_waits_for_the_lease_and_is_stamped_by_the_rules_then(start):
    here, away = start(2)
    reader, car = here.reader_for("research"), away.client()
    away.leave("cut")
    here.admin.grant("ann", "research")
    # Under the old revision it would count as published before she consented.
    car.send(p.Publish("fleet/ann/km", b"waited", 1, False, False, 1, {}))
    away.wait_until_lapsed()
    assert here.received(reader) == []
    away.come_back()
    assert car.expect(p.Puback).reason == 0
    assert here.received(reader) == ["waited"]


def test_without_a_lease_nobody_gets_in(start):
    [node] = start(1)
    node.leave("cut")
    node.wait_until_lapsed()
    refusal = node.attempt().connack
    assert refusal.reason == Reason.SERVER_UNAVAILABLE
    assert "out of touch" in refusal.properties["reason_string"]
    assert node.call("GET", "consents")[0] == 503
    node.come_back()
    node.wait_until_ready()
    assert (node.attempt().connack.reason, node.call("GET", "consents")[0]) == (0, 200)


def test_a_change_whose_notification_is_lost_still_holds_once_confirmed(start):
    here, deaf = start(2)
    reader = deaf.reader_for("research")
    deaf.relay.loses_notifications = True
    for act, expected in [(here.admin.grant, ["42"]), (here.admin.withdraw, [])] * 3:
        act("ann", "research")
        here.publish("fleet/ann/km", "42")
        assert here.received(reader) == expected
    assert deaf.relay.notifications_lost >= 6


def test_repeating_a_change_whose_gateway_died_waits_until_it_holds_everywhere(start, database, meanwhile):
    dying, here, away = start(3)
    here.user("ann", subscribe=["#"])
    revision = "SELECT value::text FROM variables WHERE name = 'revision'"
    before = database.rows(revision)
    away.leave("cut")
    meanwhile(dying.set_status, "ann", "suspended")
    eventually(lambda: database.rows(revision) != before)
    dying.gateway.kill()
    here.set_status("ann", "suspended")  # This finds nothing left to store.
    assert readiness(away.gateway) == 503


def test_an_outage_longer_than_the_auditor_s_patience_loses_nothing(start):
    timeout = LEASE_SECONDS + 1
    here, away = start(2, launcher("from veilmq.audit import service", f"service.TIMEOUT = {timeout}"))
    here.admin.grant("ann", "research")
    reader, witness = away.reader_for("research"), here.reader_for("research")
    away.leave("cut")
    away.wait_until_lapsed()
    sent, ends = [], time.monotonic() + timeout

    def publish_until_the_end():
        sent.append(str(len(sent)))
        here.publish("fleet/ann/km", sent[-1])
        witness.message()
        return time.monotonic() > ends

    eventually(publish_until_the_end)
    away.come_back()
    assert here.received(reader) == sent
    away.wait_until_ready()
    assert [line["delivered"] for line in away.admin.report(subject="ann")] == [2 * len(sent)]


@pytest.mark.parametrize("how", ["freeze", "cut", "silence"])
def test_a_gateway_that_missed_an_erasure_starts_anew_and_does_not_bring_the_id_back(start, database, how):
    here, away = start(2)
    for subject in ("annabel", "bob"):
        here.admin.grant(subject, "research")
    reader = away.reader_for("research", client_id="lab", persistent=True)
    with database.stalling("audit_open_counts"):  # So that it leaves with counts that are still unwritten.
        for subject in ("annabel", "bob"):
            here.publish(f"fleet/{subject}/km", "counted")
        assert here.received(reader) == ["counted"] * 2
        reader.ping()
        away.leave(how)
    here.admin.erase("annabel")
    for subject in ("annabel", "bob"):
        here.publish(f"fleet/{subject}/km", f"later from {subject}")

    away.come_back()
    assert reader.closing_reason() == Reason.SERVER_SHUTTING_DOWN
    eventually(lambda: away.gateway.log().count("\nready on ") == 2)
    assert database.tables_naming("annabel") == []
    assert [line["delivered"] for line in away.admin.report(subject="bob")] == [1]
    assert here.received(away.client("lab", persistent=True)) == ["later from bob"]
    assert here.api("GET", "audit/verify")["intact"]


@pytest.mark.parametrize("how", ["cut", "silence"])
def test_a_gateway_stops_when_told_even_without_its_store(start, how):
    [node] = start(1)
    node.client("lab", persistent=True)
    node.leave(how)
    node.wait_until_lapsed()
    node.gateway.process.stop(seconds=4 * DEADLINE)
    assert "veilmq stopped" in node.gateway.log()
    assert "Traceback" not in node.gateway.log()
