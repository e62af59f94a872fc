import json
import random
import re
import string
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import to_builtins

from tests.discovery.scoring import score
from veilmq.admin.policy_file.document import RuleSet
from veilmq.demo.care_home.devices import Room, traffic
from veilmq.discovery import survey
from veilmq.discovery.result import Field
from veilmq.discovery.suggestion import suggest
from veilmq.limits import Limits
from veilmq.policy.payloads.fields import check_field, read_field
from veilmq.policy.sparkplug.messages import new_payload
from veilmq.policy.wire.syntax import Syntax

ROOMS = [Room(101, "zoltan", 61), Room(102, "xiu", 88)]
CARE_HOME = [one.sent for one in traffic(ROOMS, ())]


def groups_of(messages):
    found = survey.Survey()
    for topic, payload in messages:
        text = payload if isinstance(payload, str | bytes) else json.dumps(payload)
        found.add(topic, text.encode() if isinstance(text, str) else text)
    return found.groups()


def with_every_rule(text):
    return re.sub(r"^#(?!#)", "", text, flags=re.MULTILINE)


def test_the_tuning_samples_have_only_the_known_mistakes():
    assert score(Path(__file__).with_name("tuning.json"))[1] == [
        "CM4_BLE_GW_TX: grouped as +",
        "health/blood_pressure/+: missed: data.category as health",
        "msh/2/json/+/+: grouped as msh/+/json/+/+",
        "msh/2/json/+/+: missed: from as hardware id",
        "msh/2/json/+/+: missed: sender as hardware id",
    ]


def test_the_care_home_is_grouped_by_product_and_names_nobody():
    groups = groups_of(CARE_HOME)
    shown = json.dumps(to_builtins(groups)) + suggest(groups, None)
    assert [one for room in ROOMS for one in room.identifiers() if one in shown] == []
    assert all(one.product for one in groups)
    rules = RuleSet.read(with_every_rule(suggest(groups, None)), Limits(), Syntax())
    assert {(one.filter, one.id, one.each) for one in rules.subject_fields.values()} == {
        ("gw/+/status", "mac", "."),
        ("application/+/device/+/event/up", "deviceInfo.devEui", None),
    }
    assert rules.views["tele/+/SENSOR", "research"].keep == ("Total_in",)
    assert rules.reservations["zigbee2mqtt/bridge/devices"].purposes.allowed == ("operations",)


@pytest.mark.parametrize(
    ("topics", "expected"),
    [
        ("home/zoltan/phone home/xiu/phone", "home/+/phone"),
        ("home/ann/phone", "home/+/phone"),
        ("residents/zoltan", "residents/+"),
        ("presence/zoltan presence/xiu", "presence/+"),
        ("zoltan/phone/battery xiu/phone/battery", "+/phone/battery"),
        ("mail/z@example.org ble/aa:bb:cc:dd:ee:ff", "ble/+ mail/+"),
        ("car/7/oil car/7/coolant car/8/oil", "car/+/coolant car/+/oil"),
        ("fleet/t7/status meters/m1/status", "fleet/+/status meters/+/status"),
        ("air/co2 air/pm25", "air/co2 air/pm25"),
        ("/a//b", "/a//b"),
    ],
)
def test_variable_levels_become_wildcards(topics, expected):
    groups = groups_of((topic, "1") for topic in topics.split() * 2)
    assert [one.filter for one in groups] == expected.split()
    assert (
        sum(one.topics for one in groups) * 2
        == sum(one.messages for one in groups)
        == 2 * len(topics.split())
    )


@pytest.mark.parametrize(
    ("payload", "fields"),
    [
        ({"aa:bb:cc:dd:ee:ff": -60}, [(".", "map", "hardware id")]),
        ({"seen": {"z.okafor@example.org": 1}}, [("seen", "map", "email")]),
        ({"ann": 1, "zoltan": 2}, [(".", "map", "name")]),
        ({"residents": {"zoltan": 1}}, [("residents", "map", "name")]),
        ({"zoltan": {"lat": 1}, "xiu": {"lat": 2}}, [(".", "map", "position")]),
        ({"pulse": {"zoltan": 61, "xiu": 88}}, [("pulse", "map", "health")]),
        ({"owner": {"first name": "Xiu"}}, [('owner."first name"', "string", "name")]),
        ({"gps.lat": 1.5, "on": True}, [("gps.lat", "number", "position"), ("on", "boolean", None)]),
        (b'\xef\xbb\xbf{"t": nan, "hr": 1}\0', [("hr", "number", "health"), ("t", "null", None)]),
    ],
)
def test_fields_are_spelt_for_a_view_and_keys_that_are_values_are_hidden(payload, fields):
    [group] = groups_of([("site/status", payload)])
    assert group.fields == tuple(Field(*one) for one in fields)


@pytest.mark.parametrize(
    ("payload", "form"), [("21.5", "bare"), (b"\xff\0\1", "binary"), ("", "empty"), ("[" * 5000, "binary")]
)
def test_formats(payload, form):
    assert groups_of([("site/status", payload)])[0].format == form


def test_a_view_for_another_purpose_does_not_stand_in_for_the_suggested_one():
    present = 'version = 1\ntemplates = []\n\n[[views]]\nfilter = "car/+"\npurpose = "care"\ndrop = ["a"]\n'
    text = with_every_rule(suggest(groups_of([("car/7", {"lat": 1})]), present))
    assert set(RuleSet.read(text, Limits(), Syntax()).views) == {("car/+", "care"), ("car/+", "research")}


def test_sparkplug_data_gets_its_names_from_the_birth():
    birth, data = new_payload(), new_payload()
    birth.metrics.add(name=b"Operator/Heart Rate", alias=3, int_value=60)
    data.metrics.add(alias=3, int_value=61)
    sent = {"DBIRTH": birth, "DDATA": data}
    group = groups_of(
        (f"spBv1.0/plant/{kind}/line/press", one.SerializeToString()) for kind, one in sent.items()
    )[1]
    assert (group.filter, group.format) == ("spBv1.0/+/DDATA/+/+", "sparkplug")
    assert group.fields == (Field("Operator/Heart Rate", "number", "health"),)


def test_the_trees_stay_bounded_when_every_level_and_key_differs(monkeypatch):
    monkeypatch.setattr(survey, "MAX_NODES", 300)
    chance, found = random.Random(1), survey.Survey()

    def word():
        return "".join(chance.choices(string.ascii_lowercase, k=8))

    for _ in range(3000):
        found.add("/".join(word() for _ in range(6)), json.dumps({word(): {word(): 1}}).encode())
        assert found._roots[None].size() < 1000
    assert sum(one.topics for one in found.groups()) == 3000


ODD = st.text("ab*\"'.,;[$ {\n\x7fé😀", max_size=4)
VALUES = st.recursive(
    st.integers(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(ODD, inner, max_size=3),
    max_leaves=5,
)


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.lists(ODD, min_size=1, max_size=3).map("/".join).filter(bool), VALUES), max_size=3)
)
def test_any_traffic_gives_fields_and_rules_that_the_server_accepts(messages):
    groups = groups_of(messages)
    for group in groups:
        for field in group.fields:
            check_field(read_field(field.path))
    assert not RuleSet.read(suggest(groups, None), Limits(), Syntax()).reservations
    assert len(RuleSet.read(with_every_rule(suggest(groups, None)), Limits(), Syntax()).reservations) == len(
        groups
    )
