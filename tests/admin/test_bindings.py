"""Devices are bound from a spreadsheet, all or nothing, and change hands in one step."""

import pytest

from tests.support.ward import Ward, in_seconds
from veilmq import Refused

HOUR = 3600
CLEAN = """subject,filter,device,from,until
R1,beds/Room 1/#,,,
R1,,AA:01,,
R2,beds/2/#,,2026-03-01,2099-12-31
"""


@pytest.fixture
def ward(serve):
    return Ward(serve()).with_purposes()


def bound(ward):
    return sorted((one["subject"], one["filter"] or one["device"]) for one in ward.admin.bindings())


def counts(result):
    return [result[name] for name in ("added", "changed", "ended", "unchanged")]


@pytest.mark.parametrize(
    "saved",
    [
        "\ufeffDevices\r\n\r\nSubject;Filter;Device;From;Until\r\n"
        "R1;beds/Room 1/#;aa:01;;\r\n;;;;\r\nR2;beds/2/#;;01.03.2026;31.12.2099\r\n",
        'Topic\tMAC\tSubject ID\tStart\tEnd\nbeds/Room 1/#\t="AA:01"\tR1\t-\tn/a\n'
        "beds/2/#\t\tR2\t3/1/2026\t12/31/2099\n",
        CLEAN + CLEAN,
    ],
)
def test_a_file_gives_the_same_bindings_however_it_was_saved(ward, saved):
    assert counts(ward.admin.import_bindings(saved)) == [3, 0, 0, 0]
    assert counts(ward.admin.import_bindings(CLEAN, sync=True)) == [0, 0, 0, 3]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("R3,beds/Room 1/pulse,,,", "is also given to"),
        ("R3,,aa:01,,", "is also given to"),
        ("r1,beds/3/#,,,", "R1"),
        (",beds/3/#,,,", "no subject"),
        ("R3,,,,", "neither a filter nor a device"),
        ("R3,beds/#/3,,,", "not a topic filter"),
        ("R3,$+/AA:01,,,", "not a topic filter"),
        ("R3,,1.23457E+11,,", "a spreadsheet has rounded the device"),
        ("R3,beds/3/#,,2099-02-01,2099-01-01", "before it starts"),
        ("R3,beds/3/#,,01/02/2099,", "could be swapped"),
    ],
)
def test_one_faulty_row_refuses_the_file(ward, row, words):
    with pytest.raises(Refused, match=rf"nothing was imported:\n  line \d: .*{words}"):
        ward.admin.import_bindings(f"{CLEAN}{row}\n")
    assert bound(ward) == []


def test_a_decomposed_letter_is_read_as_devices_send_it(ward):
    ward.admin.import_bindings("subject,filter\nR1,beds/Ku\u0308che\n")
    assert bound(ward) == [("R1", "beds/K\u00fcche")]


def test_sync_ends_what_the_file_lacks_and_hands_over_what_has_moved(ward):
    ward.admin.import_bindings(CLEAN)
    later = "subject,filter,until\nR3,beds/Room 1/#,\nR2,beds/2/#,2098-12-31\n"
    with pytest.raises(Refused, match="two subjects"):
        ward.admin.import_bindings(later)
    before = bound(ward)
    assert counts(ward.admin.import_bindings(later, sync=True, dry_run=True)) == [1, 1, 2, 0]
    assert bound(ward) == before
    ward.admin.import_bindings(later, sync=True)
    assert bound(ward) == [("R2", "beds/2/#"), ("R3", "beds/Room 1/#")]


def test_an_import_does_not_bring_an_erased_subject_back(ward):
    ward.admin.import_bindings(CLEAN)
    ward.admin.erase("R1")
    assert "erased here: 2, 3" in ward.admin.import_bindings(CLEAN)["notes"][0]
    assert bound(ward) == [("R2", "beds/2/#")]


def test_a_handover_moves_all_or_some(ward):
    ward.admin.import_bindings(CLEAN)
    with pytest.raises(Refused, match="is not bound to"):
        ward.admin.handover("R1", to="R3", filters=["beds/#", "other/#"])
    ward.admin.handover("R1", to="R3", filters=["beds/#"])
    assert bound(ward) == [("R1", "AA:01"), ("R2", "beds/2/#"), ("R3", "beds/Room 1/#")]
    ward.command("subject", "handover", "R1", "--vacant")
    assert bound(ward) == [("R2", "beds/2/#"), ("R3", "beds/Room 1/#")]


def test_a_planned_handover_leaves_no_gap_and_keeps_the_next_residents_turn(ward):
    ward.admin.bind("ann", "beds/1/#", until=in_seconds(2 * HOUR))
    carls = ward.admin.bind("carl", "beds/1/#", starts=in_seconds(3 * HOUR))
    ward.admin.handover("ann", to="bob", at=in_seconds(HOUR))
    ann, bob, carl = sorted(ward.admin.bindings(), key=lambda one: one["subject"])
    assert (ann["until"], bob["until"], carl["starts"]) == (bob["starts"], carls["starts"], carls["starts"])


RULES = """version = 1
templates = []

[[subject_fields]]
filter = "ble/#"
id = "mac"
each = "."

[[reservations]]
filter = "ble/#"
allow = ["research"]
max_age = "30d"

[[views]]
filter = "ble/#"
purpose = "research"
round_time = { "at" = "15m" }
pseudonymise = ["mac"]
pseudonymise_levels = [2]

[[views]]
filter = "spBv1.0/#"
purpose = "research"
drop = ["Operator/Full Name"]
format = "sparkplug"
"""


def test_the_policy_file_holds_the_rules_and_asks_before_it_loosens_one(fleet):
    fleet.api("POST", "policy/import", {"toml": RULES, "yes": True})
    assert fleet.api("GET", "policy")["toml"] == RULES
    for old, new in (
        ('id = "mac"', 'id = "gateway"'),
        ('"30d"', '"31d"'),
        ('"15m"', '"5m"'),
        ('pseudonymise = ["mac"]', ""),
        ("[2]", "[1]"),
    ):
        assert "protects subjects less" in fleet.refusal(
            "POST", "policy/import", {"toml": RULES.replace(old, new)}
        )
    fleet.api("POST", "policy/import", {"toml": RULES.replace('"15m"', '"1h"').replace('"30d"', '"1d"')})


@pytest.mark.parametrize("starts", ["2026-01-01", ""])
def test_a_row_that_gets_a_past_end_ends_its_binding(ward, starts):
    ward.admin.import_bindings("subject,filter,from,until\nann,beds/7/#,2026-01-01,\n")
    ended = f"subject,filter,from,until\nann,beds/7/#,{starts},2026-12-20\n"
    assert counts(ward.admin.import_bindings(ended)) == [0, 1, 0, 0]
    assert counts(ward.admin.import_bindings(ended)) == [0, 0, 0, 1]
    ward.admin.grant("ann", "research")
    reader = ward.reader_for("research")
    ward.publish("beds/7/pulse", "of the next resident")
    assert ward.received(reader) == []
