"""A pseudonym is stable for one subject, reader and value, and a reader has no way to undo it."""

import json
import re

import pytest

from tests.delivery.conftest import embedded_only
from tests.support.raw import MARKER
from tests.support.ward import ClosedWard
from veilmq import Refused
from veilmq.mqtt import packets as p

ROOM = "beds/Room 7"
NOTICE_FIELDS = {"v", "type", "at", "pseudonyms", "period", "reference", "token"}
PAYLOAD = json.dumps({"room": "Room 7", "bpm": 61})


@pytest.fixture
def ward(serve):
    ward = ClosedWard(serve()).with_purposes()
    for name in "uni", "lab":
        ward.user(
            name,
            subscribe=["#"],
            publish=["beds/#"],
            purposes=["research", "stats"],
            default_purpose="research",
        )
    ward.admin.add_reservation("beds/#", allow=["research", "stats", "care"])
    ward.admin.bind("ann", f"{ROOM}/#")
    for subject in "ann", "bob":
        ward.admin.grant(subject, "research")
    ward.admin.add_view("beds/#", "research", pseudonymise=["room"], pseudonymise_levels=[2])
    return ward


def names(ward, reader, topic=f"{ROOM}/pulse"):
    """Publishes a message, and returns the pseudonym that it arrives under, if it does."""
    ward.publish(topic, PAYLOAD, response_topic=f"{ROOM}/answer", user_properties=[("room", "Room 7")])
    return [name_in(one) for one in arrived(ward, reader)]


def arrived(ward, reader):
    ward.publish(MARKER, qos=2)
    return reader.until_marker()


def name_in(message):
    first, name, last = message.topic.split("/")
    assert (first, last, message.properties) == ("beds", "pulse", {})
    assert re.fullmatch("p-[0-9a-f]{16}", name)
    assert json.loads(message.payload) == {"room": name, "bpm": 61}
    return name


def name_for(ward, user):
    reader = ward.login(user, reading=["beds/+/pulse"])
    [name] = names(ward, reader)
    reader.disconnect()
    return name


def test_it_is_stable_for_one_reader_and_differs_for_another_and_after_a_handover(ward):
    first = name_for(ward, "uni")
    assert name_for(ward, "uni") == first != name_for(ward, "lab")
    ward.admin.handover("ann", to="bob")
    assert name_for(ward, "uni") != first
    ward.admin.handover("bob", to="ann")
    assert name_for(ward, "uni") == first


def test_a_queued_message_keeps_the_pseudonym_of_its_own_subject(ward):
    anns = name_for(ward, "uni")
    ward.login("uni", reading=["beds/#"], client_id="away", persistent=True).disconnect()
    ward.publish(f"{ROOM}/pulse", PAYLOAD)
    ward.admin.handover("ann", to="bob")
    ward.publish(f"{ROOM}/pulse", PAYLOAD)
    before, after = map(name_in, arrived(ward, ward.login("uni", client_id="away", persistent=True)))
    assert anns == before != after


@embedded_only
def test_each_record_has_the_pseudonyms_of_its_own_subject(ward):
    ward.admin.add_reservation("ble", allow=["research"])
    ward.admin.add_field("ble", id="mac", each=".")
    ward.admin.add_view("ble", "research", pseudonymise=["mac", "room"])
    ward.admin.bind("ann", device="AA:01")
    ward.admin.bind("bob", device="AA:02")
    reader = ward.login("uni", reading=["ble"])
    ward.publish("ble", json.dumps([{"mac": f"AA:0{n}", "room": "Room 7"} for n in (1, 2)]))
    [[ann, bob]] = [json.loads(one.payload) for one in arrived(ward, reader)]
    assert ann["room"] == name_for(ward, "uni") != bob["room"]
    listed = {one["value"]: one["pseudonym"] for one in ward.admin.pseudonyms("bob", reader="uni")}
    assert listed == {"AA:02": bob["mac"], None: bob["room"]}


@embedded_only
def test_a_name_that_the_payload_repeats_is_replaced_too(ward):
    ward.admin.add_view("beds/#", "research", pseudonymise_levels=[2])
    assert name_for(ward, "uni")


@embedded_only
def test_a_hardware_address_has_one_pseudonym_in_any_spelling(ward):
    ward.admin.add_view("beds/#", "research", pseudonymise=["a", "b"])
    payload = json.dumps({"a": "AC:23:3F:A1:00:01", "b": "ac233fa10001"})
    shown = json.loads(ward.admin.explain(f"{ROOM}/pulse", user="uni", payload=payload)["payload"])
    assert shown["a"] == shown["b"] != "ac233fa10001"


@embedded_only
def test_a_subscription_to_a_name_is_refused_whether_or_not_the_name_exists(ward):
    reader = ward.login("uni")
    answers = []
    for name in "Room 7", "Room 8":
        answers.append((reader.subscribe(f"beds/{name}/#"), reader.suback.properties))
    assert answers[0] == answers[1]
    assert answers[0][0] == [0x87]


def test_a_name_in_another_subscription_cannot_single_out_its_pseudonym(ward):
    """Its QoS would make the broker send or queue only that room's copies differently."""
    ward.admin.bind("bob", "beds/Room 8/#")
    reader = ward.login("uni", reading=["beds/#"], qos=0)
    assert reader.subscribe(f"!AP/{ROOM}/HASH{{stats/x}}") == [1]
    ward.admin.withdraw("ann", "stats")
    assert names(ward, reader) == names(ward, reader, "beds/Room 8/pulse") == []
    reader.unsubscribe(f"{ROOM}/#")
    assert len(names(ward, reader)) == 1


@embedded_only
def test_a_subscription_from_before_the_view_gets_nothing_that_misses_its_filter(ward):
    ward.admin.remove_view("beds/#", "research")
    reader = ward.login("uni", reading=[f"{ROOM}/#"])
    ward.admin.add_view("beds/#", "research", pseudonymise_levels=[2])
    assert names(ward, reader) == []


@embedded_only
def test_a_reader_cannot_ask_by_publishing(ward):
    reader = ward.login("uni", reading=["beds/#"])
    ward.login("uni").publish(f"{ROOM}/pulse", PAYLOAD)
    assert arrived(ward, reader) == []


@embedded_only
def test_a_refusal_names_no_room(ward):
    ward.admin.add_reservation(f"{ROOM}/#", prohibit=["research"])
    ward.publish("!PBAC/SET/filter_on_subscribe", "true")
    reader = ward.login("uni")
    assert reader.subscribe("beds/#") == [0x87]
    assert "Room" not in reader.suback.properties["reason_string"]


def test_an_erasure_destroys_the_key_and_tells_the_reader_only_its_pseudonyms(ward):
    name = name_for(ward, "uni")
    reader = ward.login("uni", reading=["veilmq/notices/uni"])
    [key] = ward.server.server.policy.subjects.pseudonyms.keys.values()
    ward.admin.erase("ann")
    notice = json.loads(reader.expect(p.Publish).payload)
    assert (notice.keys(), notice["type"], notice["pseudonyms"]) == (NOTICE_FIELDS, "erasure", [name])
    assert not ward.files_holding(key.hex())
    with pytest.raises(Refused, match="no record"):
        ward.admin.pseudonyms("ann", reader="uni")
    ward.admin.bind("ann", f"{ROOM}/#")
    ward.admin.grant("ann", "research")
    assert name_for(ward, "uni") != name


def test_the_operator_can_look_them_up_and_the_audit_says_so(ward):
    [before] = ward.admin.pseudonyms("ann", reader="uni")
    assert (before["value"], before["place"], before["first_given"]) == ("Room 7", "level 2", None)
    assert name_for(ward, "uni") == before["pseudonym"]
    assert ward.admin.pseudonyms("ann", reader="uni")[0]["first_given"]
    tried = ward.admin.explain(f"{ROOM}/pulse", user="uni", payload=PAYLOAD)
    assert tried["delivered_topic"] == f"beds/{before['pseudonym']}/pulse"
    assert ward.audited().count("pseudonym.looked-up") == 3


@embedded_only
def test_a_view_warns_of_names_and_fields_that_it_does_not_treat(ward, caplog):
    ward.admin.add_view("beds/+", "research", keep=["bpm"], pseudonymise=["room"], pseudonymise_levels=[2])
    assert "the topics below keep their real names" in caplog.text
    assert "'room' is not among the fields to keep" in caplog.text


@embedded_only
def test_a_notice_names_nobody_to_a_reader_whose_pseudonyms_were_nobodys(ward):
    ward.admin.bind("bob", device="AA:02")
    ward.admin.add_field("beds/+/ble", id="mac", each=".")
    reader, notices = (ward.login("uni", reading=[one]) for one in ("beds/#", "veilmq/notices/uni"))
    ward.publish("beds/Room 8/ble", '[{"mac":"AA:02","bpm":61}]')
    assert reader.message().topic.startswith("beds/p-")
    ward.admin.erase("bob")
    assert json.loads(notices.expect(p.Publish).payload).keys() == NOTICE_FIELDS


@embedded_only
@pytest.mark.parametrize(("ended", "arrives"), [(f"{ROOM}/#", False), ("beds/+/pulse", True)])
def test_an_ended_subscription_singles_out_no_name_in_the_queue(ward, ended, arrives):
    reader = ward.login("uni", client_id="away", persistent=True)
    reader.subscribe("beds/#", qos=0)
    reader.subscribe("own/#", MARKER, qos=1)
    reader.subscribe(f"!AP/{ended.replace('#', 'HASH').replace('+', 'PLUS')}{{stats}}", qos=1)
    reader.disconnect()
    for topic in "own/first", "own/second", f"{ROOM}/pulse":
        ward.publish(topic, PAYLOAD)
    properties = {"receive_maximum": 1, "session_expiry": 100}
    reader = ward.login("uni", client_id="away", persistent=True, properties=properties)
    first = reader.expect(p.Publish)
    reader.unsubscribe(ended)
    reader.send(p.Puback(first.packet_id))
    assert any(one.topic.startswith("beds/") for one in arrived(ward, reader)) == arrives
