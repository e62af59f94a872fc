"""The last state of a thinned topic reaches its reader, behind any broker."""

import pytest

from tests.support.raw import texts


@pytest.mark.parametrize("qos", [0, 1, 2])
def test_the_last_state_comes_when_the_period_ends(fleet, qos):
    fleet.admin.grant("ann", "ads")
    fleet.view("ads", every=0.3)
    reader = fleet.reader_for("ads", qos=qos)
    for state in ("true", "false"):
        fleet.publish("fleet/ann/occupancy", state, qos=qos, retain=True)
    assert texts([reader.message(), reader.message()]) == ["true", "false"]
    assert fleet.received(fleet.reader_for("ads"))[-1] == "false"


@pytest.mark.slow
def test_the_last_state_outlives_a_connection(fleet):
    fleet.admin.grant("ann", "ads")
    fleet.view("ads", every=1)
    reader = fleet.reader_for("ads", client_id="r", persistent=True)
    for state in ("true", "false"):
        fleet.publish("fleet/ann/occupancy", state)
    received = fleet.received(reader)
    reader.disconnect()
    if received == ["true"]:
        received += texts([fleet.client("r", persistent=True).message()])
    assert received == ["true", "false"]


def test_a_state_that_was_held_at_an_erasure_is_counted_under_no_name(fleet):
    fleet.admin.grant("ann", "ads")
    fleet.view("ads", every=3600)
    reader = fleet.reader_for("ads")
    for state in ("true", "false"):
        fleet.publish("fleet/ann/occupancy", state)
    assert fleet.received(reader) == ["true"]
    fleet.admin.erase("ann")
    assert any(row["reasons"].get("erased") == 1 for row in fleet.admin.report())
    assert fleet.received(reader) == []
