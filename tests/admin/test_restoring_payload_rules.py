"""Pseudonyms and subject fields outlast a restart, and a restore releases no record."""

import json
from functools import partial

import pytest

from tests.support.mosquitto import Mosquitto
from tests.support.ward import Ward

RECORDS = json.dumps([{"mac": "AA:01"}, {"mac": "AA:02"}])


@pytest.fixture
def start(cleanup, tmp_path):
    return partial(Ward.started, cleanup, data=tmp_path / "data")


def test_pseudonyms_stay_the_same_after_a_restart_and_a_restore(start, tmp_path):
    ward = start()
    for subject, device in ("ann", "AA:01"), ("bob", "AA:02"):
        ward.admin.bind(subject, device=device)
        ward.admin.grant(subject, "research")
    ward.admin.add_view("beds/#", "research", pseudonymise=["mac"])
    ward.publish("beds/ble", RECORDS, retain=True)
    ward.command("backup", tmp_path / "backup.zip")
    ward.admin.add_field("beds/ble", id="mac", each=".")
    [before] = ward.retained("research")
    ward.stop()
    ward = start()
    assert ward.retained("research") == [before]
    ward.admin.erase("bob")
    ward.stop()
    ward.command("restore", tmp_path / "backup.zip", "--replace")
    assert [json.loads(one) for one in start().retained("research")] == [json.loads(before)[:1]]


@pytest.mark.slow
def test_a_record_is_withheld_if_a_restore_has_lost_its_devices_handover(cleanup, start, tmp_path):
    broker = cleanup.enter_context(Mosquitto(tmp_path / "mosquitto")).url
    ward = start(upstream=broker)
    ward.admin.add_field("beds/ble", id="mac", each=".")
    ward.admin.bind("ann", device="AA:01")
    ward.admin.grant("ann", "research")
    ward.command("backup", tmp_path / "backup.zip")
    ward.admin.handover("ann", to="bob")
    ward.publish("beds/ble", RECORDS, retain=True)
    ward.stop()
    ward.data = tmp_path / "restored"
    ward.command("restore", tmp_path / "backup.zip")
    ward = Ward.started(cleanup, data=ward.data, upstream=broker)
    assert ward.retained("research") == []
    ward.admin.grant("carl", "research")
    assert ward.retained("research") == []
