"""A payload can name its subjects, and each reader gets only the records that it may have."""

import json

import pytest

from tests.delivery.conftest import embedded_only
from tests.support.ward import Ward, in_seconds
from veilmq import Refused
from veilmq.policy.payloads.records import MAX_DEVICES, MAX_RECORDS

TOPIC = "beds/ble"
ANN, BOB, STRANGER = ({"mac": mac, "bpm": bpm} for mac, bpm in (("AA:01", 61), ("AA:02", 88), ("AA:99", 70)))
EVERYONE = json.dumps([ANN, BOB, STRANGER])


@pytest.fixture
def ward(serve):
    ward = Ward(serve()).with_purposes()
    ward.admin.add_field(TOPIC, id="mac", each=".")
    ward.admin.bind("ann", device="AA:01")
    ward.admin.bind("bob", device="AA:02")
    ward.admin.grant("ann", "research")
    return ward


def parsed(texts):
    return [json.loads(one) for one in texts]


def counts(ward, subject):
    lines = ward.admin.report(subject=subject, purpose="research")
    return sum(one["delivered"] for one in lines), sum(one["withheld"] for one in lines)


def test_each_reader_gets_the_records_that_it_may_have(ward):
    readers = [ward.reader_for(purpose) for purpose in ("research", "stats", "care", "ads", None)]
    ward.publish(TOPIC, EVERYONE, user_properties=[("all", EVERYONE)])
    research, stats, care, ads, plain = ward.messages(*readers)
    assert [parsed(one.payload for one in got) for got in (research, stats)] == [[[ANN]], [[ANN, BOB]]]
    assert not research[0].properties
    assert (care[0].payload.decode(), ads, plain) == (EVERYONE, [], [])
    assert (counts(ward, "ann"), counts(ward, "bob")) == ((1, 0), (0, 1))


def test_queued_and_retained_records_are_judged_at_delivery(ward):
    ward.admin.grant("bob", "research")
    ward.queue_for("research")
    ward.publish(TOPIC, EVERYONE, retain=True)
    ward.admin.withdraw("ann", "research")
    ward.admin.bind("carl", device="AA:99")
    assert {kind: parsed(got) for kind, got in ward.kept("research").items()} == {
        "queued": [[BOB]],
        "retained": [[BOB]],
    }
    ward.admin.grant("ann", "research")
    ward.admin.grant("carl", "research")
    assert parsed(ward.retained("research")) == [[BOB, STRANGER]]


def test_a_record_stays_with_whoever_wore_the_device(ward):
    ward.admin.grant("bob", "research")
    ward.admin.withdraw("ann", "research")
    ward.queue_for("research")
    ward.publish(TOPIC, json.dumps([ANN]))
    ward.admin.handover("ann", to="bob")
    ward.publish(TOPIC, json.dumps([{**ANN, "bpm": 1}]))
    ward.admin.handover("bob", vacant=True, devices=["aa:01"])
    ward.publish(TOPIC, json.dumps([{**ANN, "bpm": 2}, BOB]))
    assert parsed(ward.queued("research")) == [[{**ANN, "bpm": 1}], [BOB]]


@pytest.mark.parametrize(
    "payload",
    [
        "[]",
        "61",
        '[{"mac": "AA:01", "bpm": 61}, {"mac": "AA:02"',
        '[{"bpm": 61}, null, "AA:01", [{"mac": "AA:02"}]]',
        '[{"mac": "AA:01", "MAC": "AA:02"}, {"mac": ["AA:01", "AA:02"]}, {"mac": {"of": "AA:01"}}]',
        pytest.param(json.dumps([ANN] * (MAX_RECORDS + 1)), id="too many records"),
        pytest.param(json.dumps([ANN, *({"mac": n} for n in range(MAX_DEVICES))]), id="too many devices"),
    ],
)
@embedded_only
def test_what_could_be_anybodys_goes_only_where_no_leave_is_needed(ward, payload):
    readers = ward.reader_for("research"), ward.reader_for("care")
    ward.publish(TOPIC, payload)
    assert ward.received(*readers) == [[], [payload]]


@embedded_only
def test_the_limits_leave_room_for_a_large_gateway(ward):
    reader = ward.reader_for("research")
    ward.publish(TOPIC, json.dumps([ANN, *({"mac": n % (MAX_DEVICES - 1)} for n in range(MAX_RECORDS - 1))]))
    assert parsed(ward.received(reader)) == [[ANN]]


@embedded_only
def test_records_lie_in_an_envelope_and_a_view_reaches_them(ward):
    ward.admin.add_field(TOPIC, id="mac", each="data.tags")
    ward.view("research", TOPIC, drop=["gateway"], round={"bpm": -1})
    reader = ward.reader_for("research")
    ward.publish(TOPIC, json.dumps({"gateway": 1, "Data": {"tags": [BOB, ANN], "n": 2}, "data.tags": [BOB]}))
    ward.publish(TOPIC, json.dumps({"data": {"tags": ANN}}))
    ward.publish(TOPIC, json.dumps({"data": {"tags": [ANN]}, "DATA": json.dumps({"tags": [BOB]})}))
    ward.publish(TOPIC, json.dumps({"gateway": "is alive"}))
    coarse = {**ANN, "bpm": 60}
    assert parsed(ward.received(reader)) == [
        {"Data": {"tags": [coarse], "n": 2}, "data.tags": []},
        {"data": {"tags": coarse}},
    ]


@embedded_only
@pytest.mark.parametrize("note", ["", "\\u0022" * 8])
def test_a_repeated_key_cannot_carry_a_record_past_the_check(ward, note):
    ward.admin.add_field(TOPIC, id="mac", each="tags")
    reader = ward.reader_for("research")
    ward.publish(TOPIC, f'{{"note": "{note}", "tags": [{{"bpm": 88}}], "tags": [{json.dumps(ANN)}]}}')
    [text] = ward.received(reader)
    assert ("88" in text, json.loads(text)["tags"]) == (False, [ANN])


@embedded_only
def test_one_id_in_the_payload_makes_the_message_that_subjects(ward):
    ward.admin.add_field("beds/lora", id="deviceInfo.devEui")
    ward.admin.bind("ann", device="00-AA-00-AA-00-AA-00-01")
    reader = ward.reader_for("research")
    own, other = (json.dumps({"deviceInfo": {"devEui": f"00aa00aa00aa000{n}"}}, indent=1) for n in (1, 2))
    for payload in own, other, "{}", "":
        ward.publish("beds/lora", payload)
    assert ward.received(reader) == [own, ""]


@embedded_only
def test_the_topics_own_subject_must_allow_it_too(ward):
    ward.admin.bind("carl", TOPIC)
    reader = ward.reader_for("research")
    ward.publish(TOPIC, EVERYONE)
    assert ward.received(reader) == []
    ward.admin.grant("carl", "research")
    ward.publish(TOPIC, EVERYONE)
    assert parsed(ward.received(reader)) == [[ANN]]


def test_an_ended_field_holds_until_it_is_retracted_and_an_erasure_beyond_that(ward):
    ward.admin.bind("carl", device="AA:99")
    ward.publish(TOPIC, EVERYONE, retain=True)
    ward.admin.remove_field(TOPIC)
    assert parsed(ward.retained("research")) == [[ANN]]
    ward.admin.erase("carl")
    ward.admin.remove_field(TOPIC, retract=True)
    assert parsed(ward.retained("research")) == [[ANN, BOB]]
    assert {"field.put", "field.removed", "field.retracted"} <= set(ward.audited())


def test_a_field_covers_what_was_retained_before_it(ward):
    ward.bind("ann")
    ward.publish("beds/second", EVERYONE, retain=True)
    assert ward.retained("research") == []
    ward.admin.add_field("beds/second", id="mac", each=".")
    assert parsed(ward.retained("research")) == [[ANN]]


@embedded_only
def test_a_devices_binding_keeps_its_dates(ward):
    ward.admin.bind("ann", device="AA:99", starts=in_seconds(3600))
    reader = ward.reader_for("research")
    ward.publish(TOPIC, EVERYONE)
    assert parsed(ward.received(reader)) == [[ANN]]
    with pytest.raises(Refused, match="a device would have two subjects"):
        ward.admin.bind("bob", device="aa:99")


@embedded_only
def test_observing_leaves_out_only_the_erased(serve):
    ward = Ward(serve(observe=True)).with_purposes()
    ward.admin.add_field(TOPIC, id="mac", each=".")
    ward.admin.bind("bob", device="AA:02")
    ward.queue_for("research", None)
    ward.publish(TOPIC, EVERYONE)
    ward.admin.erase("bob")
    assert [parsed(ward.queued(purpose)) for purpose in ("research", None)] == [[[ANN, STRANGER]]] * 2


@pytest.mark.parametrize(
    "topic",
    ["zigbee2mqtt/bridge/devices", "homeassistant/sensor/0x1/battery/config", "tasmota/discovery/A1/config"],
)
@pytest.mark.parametrize("rule", ["binding", "template"])
@embedded_only
def test_a_topic_that_names_everybody_is_closed_until_it_is_opened_by_name(serve, topic, rule):
    ward = Ward(serve()).with_purposes()
    for area in "beds/#", f"{topic.partition('/')[0]}/#":
        ward.admin.add_reservation(area, allow=["stats", "care"])
    ward.publish(topic, "before", retain=True)
    if rule == "binding":
        ward.bind("ann")
    else:
        ward.template("zigbee2mqtt/{subject}")

    def passes(purpose):
        reader = ward.reader(f"!AP/{topic}{{{purpose}}}")
        ward.publish(topic, "live")
        return ward.received(reader)

    assert (passes("stats"), passes("care")) == ([], ["before", "live"])
    assert "lists everybody" in ward.admin.explain(topic, purpose="stats")["next_step"]
    ward.admin.add_reservation(topic, allow=["stats"])
    assert "live" in passes("stats")


@embedded_only
def test_explain_shows_what_would_arrive(ward):
    ward.view("research", TOPIC, round={"bpm": -1})
    found = json.loads(
        ward.command("explain", TOPIC, "--purpose", "research", "--payload", EVERYONE, "--json")
    )
    assert (found["allowed"], json.loads(found["payload"])) == (True, [{**ANN, "bpm": 60}])
    [step] = [one["reason"] for one in found["steps"] if one["step"] == "records"]
    assert step.startswith("1 of 3 pass; 'bob': the subject has not consented")
    ward.view("research", "other", drop=["name"])
    printed = ward.command("explain", "other", "--purpose", "research", "--payload", "name=kim")
    assert printed.startswith("Withheld: the view for the purpose 'research' cannot be applied")


@embedded_only
@pytest.mark.parametrize("wrong", ["missing", "name.below"])
def test_a_retracted_field_withholds_nothing(ward, wrong):
    ward.admin.add_field("beds/other", id="mac", each=wrong)
    ward.publish("beds/other", json.dumps({"name": "gateway", "tags": [ANN, BOB]}), retain=True)
    ward.admin.remove_field("beds/other", retract=True)
    ward.admin.add_field("beds/other", id="mac", each="tags")
    assert parsed(ward.retained("research")) == [{"name": "gateway", "tags": [ANN]}]


@embedded_only
def test_a_field_does_not_open_a_topic_that_names_everybody(ward):
    ward.admin.add_reservation("beds/#", allow=["research"])
    listing = json.dumps({"names": ["Bob's bed"], "devices": [ANN]})
    ward.publish("beds/bridge/groups", listing, retain=True)
    ward.admin.add_field("beds/bridge/#", id="mac", each="devices")
    reader = ward.reader_for("research")
    ward.publish("beds/bridge/info", listing)
    assert ward.received(reader) == []
    ward.admin.add_reservation("beds/bridge/groups", allow=["research"])
    assert ward.retained("research") == []


@embedded_only
@pytest.mark.parametrize("name", [b"a\\ud83d", b"a\xff", b"a\x01"])
def test_a_strangers_garbled_name_costs_nobody_their_record(ward, name):
    reader = ward.reader_for("research")
    ward.publish(TOPIC, b'[%b,{"mac":"AA:99","name":"%b","t":ovf}]' % (json.dumps(ANN).encode(), name))
    ward.publish(TOPIC, b'[{"mac":"AA:01","%b":1}]' % name)
    assert parsed(ward.received(reader)) == [[ANN]]


@embedded_only
def test_nested_arrays_have_records_and_a_repeated_id_has_none(ward):
    reader = ward.reader_for("research")
    ward.publish(TOPIC, json.dumps([[ANN, BOB]]))
    ward.publish(TOPIC, '[{"mac":"AA:02","bpm":88,"mac":"AA:01"}]')
    assert parsed(ward.received(reader)) == [[[ANN]]]
