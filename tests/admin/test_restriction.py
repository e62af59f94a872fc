"""A restriction holds everything and loses nothing, and an export has nobody else's messages."""

import json

import pytest

from tests.support.mosquitto import Mosquitto
from tests.support.ward import Ward
from tests.web.conftest import Office
from veilmq.admin import stored_messages
from veilmq.mqtt.packets import Publish

RECORDS = [{"id": "d1"}, {"id": "d2"}, {"id": ["d1", "d2"]}]


def furnished(server):
    office = Office(server)
    office.purpose("billing", "contract")
    office.purpose("alarm", "vital-interests")
    office.admin.add_field("hub/#", id="id", each=".")
    office.admin.bind("ann", device="d1")
    office.admin.bind("bob", device="d2")
    return office


def payloads(office, reader):
    return [one.payload.decode() for one in office.messages(reader)]


def exported(office):
    found = office.admin.export("ann", with_messages=True)["messages"]
    return sorted((one["topic"], one["payload"], *one["held_as"]) for one in found)


@pytest.mark.parametrize("observe", [False, True])
def test_a_restriction_holds_all_but_vital_interests(serve, observe):
    office = furnished(serve(observe=observe))
    office.reserve("fleet/#", "billing,alarm")
    wanted = ("billing", "alarm", "ads")
    readers = [office.reader(f"!AP/fleet/HASH{{{one}}}", f"!AP/hub/HASH{{{one}}}") for one in wanted]
    office.publish("fleet/ann/km", "before")
    office.messages(*readers)
    assert office.admin.preview(lambda one: one.restrict("ann"))["effects"]
    assert office.admin.restrictions() == []
    office.admin.restrict("ann")
    office.publish("fleet/ann/km", "during")
    office.publish("hub/1", json.dumps(RECORDS))
    got = [[one.payload.decode() for one in some] for some in office.messages(*readers)]
    assert got == [['[{"id":"d2"}]'], ["during", json.dumps(RECORDS)], ['[{"id":"d2"}]'] * observe]
    assert "restricted" in office.admin.explain("fleet/ann/km", purpose="billing")["reason"]
    office.admin.erase("ann")
    assert office.admin.restrictions() == []


@pytest.mark.parametrize("qos", [1, 2])
def test_a_queued_message_waits_and_blocks_no_other(serve, qos):
    office = furnished(serve())
    office.reader_for("billing", client_id="b", persistent=True, qos=qos).disconnect()
    office.publish("fleet/ann/km", "before", qos=qos)
    office.admin.restrict("ann")
    office.publish("fleet/ann/km", "during", qos=qos)
    office.publish("fleet/bob/km", "bob", qos=qos)
    reader = office.client("b", persistent=True, properties={"receive_maximum": 1})
    assert payloads(office, reader) == ["bob"]
    reader.disconnect()
    reader = office.client("b", persistent=True)
    assert payloads(office, reader) == []
    office.admin.unrestrict("ann")
    office.publish("fleet/ann/km", "after", qos=qos)
    assert payloads(office, reader) == ["before", "during", "after"]


def test_a_restore_keeps_later_restrictions_and_notices(cleanup, tmp_path):
    ward = Ward.started(cleanup, data=tmp_path / "data")
    ward.admin.grant("ann", "research")
    ward.command("backup", tmp_path / "backup.zip")
    ward.admin.restrict("bob")
    ward.admin.add_notice("research", "New", requires_new_consent=True)
    ward.stop()
    ward.command("restore", tmp_path / "backup.zip", "--replace")
    admin = Ward.started(cleanup, data=tmp_path / "data").admin
    assert [one["subject"] for one in admin.restrictions()] == ["bob"]
    assert (admin.notices()[0]["text"], admin.consents("ann")[0]["status"]) == ("New", "expired")


def test_an_export_has_each_of_their_messages_once(serve, monkeypatch):
    office = furnished(serve())
    for name in "ab":
        office.reader_for("billing", client_id=name, persistent=True).disconnect()
    office.admin.bind("bob", "watch/#")
    office.publish("watch/old", "bob's", retain=True)
    office.admin.handover("bob", to="ann", filters=["watch/#"])
    office.publish("watch/new", b"\xff", retain=True)
    office.publish("fleet/ann/km", "1", retain=True)
    for name in "ann", "ann", "bob":
        office.publish(f"fleet/{name}/door", "open")
    office.publish("hub/1", json.dumps(RECORDS), retain=True)
    office.publish("hub/2", "d1 and d2", retain=True)
    office.client(will=Publish("fleet/ann/state", b"gone"))
    assert exported(office) == [
        *[("fleet/ann/door", "open", "queued")] * 2,
        ("fleet/ann/km", "1", "queued", "retained"),
        ("fleet/ann/state", "gone", "will"),
        ("hub/1", '[{"id":"d1"}]', "retained"),
        ("watch/new", "/w==", "retained"),
    ]
    monkeypatch.setattr(stored_messages, "MAX_MESSAGES", 2)
    cut = office.admin.export("ann", with_messages=True)
    assert (len(cut["messages"]), cut["messages_complete"]) == (2, False)


@pytest.mark.slow
def test_an_export_reads_the_queues_on_disk(serve):
    office = furnished(serve(limits={"queue_memory": 1 << 20}))
    office.reader_for("billing", client_id="away", persistent=True).disconnect()
    sent = [f"{number:03}" + "x" * 20_000 for number in range(100)]
    for payload in sent:
        office.publish("fleet/ann/km", payload)
    assert list(office.data.rglob("*.pages"))
    assert [one[1] for one in exported(office)] == sent


@pytest.mark.slow
def test_gateways_before_a_remote_broker(serve, postgres, cleanup, tmp_path):
    broker = cleanup.enter_context(Mosquitto(tmp_path / "broker"))
    shared = {"store": postgres.new_database(), "upstream": broker.url}
    one, other = furnished(serve(**shared)), Office(serve(**shared))
    one.admin.restrict("ann")
    one.admin.add_notice("billing", "Why")
    reader = other.reader_for("billing")
    for name in "ann", "bob":
        one.publish(f"fleet/{name}/km", name, retain=True)
    one.publish("hub/1", json.dumps(RECORDS), retain=True)
    assert (payloads(one, reader), other.admin.notices()[0]["text"]) == (["bob"], "Why")
    assert exported(other) == [("fleet/ann/km", "ann", "retained"), ("hub/1", '[{"id":"d1"}]', "retained")]


def test_the_commands(cleanup, tmp_path):
    ward, notice = Ward.started(cleanup, data=tmp_path / "data"), tmp_path / "notice.txt"
    notice.write_text("Für Sie\r\n", "utf-16")
    assert "version 1" in ward.command("purpose", "notice", "ads", notice, "--lang", "de")
    ward.command("consent", "grant", "ann", "ads", "--notice", "1", "--given", "2020-01-01")
    assert "dry run" in ward.command(
        "purpose", "notice", "ads", notice, "--requires-new-consent", "--dry-run"
    )
    assert ward.command("purpose", "notices", "ads", "--show", "1").endswith("\nFür Sie\n")
    ward.command("subject", "restrict", "ann")
    export = json.loads(ward.command("subject", "export", "ann", "--with-messages"))
    assert [(one["status"], one["notice"]) for one in export["consents"]] == [("granted", 1)]
    assert export["restricted"] in ward.command("subject", "restrictions")
    assert "no longer" in ward.command("subject", "unrestrict", "ann")
