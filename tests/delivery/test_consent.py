"""Consent, views and erasure on each way that a message can take."""

import json

from tests.support.raw import texts
from veilmq.mqtt import packets as p


def test_a_withdrawal_holds_for_live_queued_retained_resent_and_will_messages(fleet, version):
    for driver in ("ann", "bob"):
        fleet.admin.grant(driver, "ads")
    live = fleet.reader_for("ads", version=version)
    fleet.reader_for("ads", client_id="away", persistent=True, version=version).disconnect()
    dropping = fleet.reader_for("ads", client_id="dropping", persistent=True, version=version)
    car = fleet.client(will=p.Publish("fleet/ann/gone", b"will", 1))
    fleet.publish("fleet/ann/km", "before", retain=True)
    assert texts([live.message(), dropping.expect(p.Publish)]) == ["before"] * 2
    dropping.close()
    fleet.admin.withdraw("ann", "ads")
    car.send(p.Disconnect(0x04))
    car.closing_reason()
    fleet.publish("fleet/ann/km", "after")
    fleet.publish("fleet/bob/km", "bob", retain=True)
    returning = [fleet.client(name, version, persistent=True) for name in ("away", "dropping")]
    assert fleet.received(live, fleet.reader_for("ads"), *returning) == [["bob"]] * 4


def test_consent_is_not_retroactive_and_extending_it_does_not_break_it(fleet):
    fleet.publish("fleet/ann/early", "before any grant", retain=True)
    fleet.admin.grant("ann", "research/traffic", until="2090-01-01")
    fleet.publish("fleet/ann/km", "during", retain=True)
    fleet.admin.grant("ann", "research")
    readers = [fleet.reader_for(purpose) for purpose in ("research/traffic", "research")]
    assert fleet.received(*readers, fleet.reader("fleet/#")) == [["during"], [], []]
    fleet.admin.withdraw("ann", "research")
    fleet.admin.grant("ann", "research")
    assert fleet.received(fleet.reader_for("research/traffic")) == []


def test_a_message_stays_with_the_driver_who_had_the_pool_car(fleet):
    binding = {"subject": "ann", "filter": "fleet/pool/#"}
    fleet.admin.grant("bob", "ads")
    fleet.api("PUT", "subjects/bindings", binding)
    fleet.publish("fleet/pool/a", "ann's", retain=True)
    assert "two subjects" in fleet.refusal(
        "PUT", "subjects/bindings", {"subject": "bob", "filter": "fleet/+/b"}
    )
    fleet.api("DELETE", "subjects/bindings", **binding)
    fleet.api("PUT", "subjects/bindings", {**binding, "subject": "bob"})
    fleet.publish("fleet/pool/b", "bob's", retain=True)
    assert fleet.received(fleet.reader_for("ads")) == ["bob's"]


def test_one_publish_gives_each_purpose_its_view(fleet):
    for purpose in ("billing", "research", "rescue"):
        fleet.admin.grant("ann", purpose)
    fleet.view("billing", keep=["km"])
    fleet.view("research", drop=["km"], round={"lat": 2}, every=60)
    readers = [fleet.reader_for(purpose) for purpose in ("billing", "research", "research", "rescue")]
    sent = [{"lat": 52.52437, "km": km} for km in (1, 2)]
    for position in sent:
        fleet.publish(
            "fleet/ann/loc", json.dumps(position), user_properties=[("vin", "7")], correlation_data=b"7"
        )
    billing, research, second, rescue = got = fleet.messages(*readers)
    payloads = [[json.loads(one.payload) for one in each] for each in got]
    assert payloads == [[{"km": 1}, {"km": 2}], [{"lat": 52.52}], [{"lat": 52.52}], sent]
    assert [bool(one[0].properties) for one in (billing, research, second, rescue)] == [False] * 3 + [True]


def test_subscriptions_with_different_views_get_a_copy_each(fleet):
    reader = fleet.reader()
    for number, (purpose, topic_filter) in enumerate(
        [("billing", "fleet/HASH"), ("map", "fleet/PLUS/loc")], 1
    ):
        fleet.admin.grant("ann", purpose)
        fleet.view(purpose, keep=[purpose])
        reader.subscribe(
            f"!AP/{topic_filter}{{{purpose}}}", properties={"subscription_identifiers": [number]}
        )
    fleet.publish("fleet/ann/loc", '{"billing": 1, "map": 2}')
    got = sorted((one.properties["subscription_identifiers"], one.payload) for one in fleet.messages(reader))
    assert got == [([1], b'{"billing":1}'), ([2], b'{"map":2}')]


def test_an_erasure_withholds_clears_and_tells_the_readers(fleet):
    fleet.purpose("billing", "contract")
    live = fleet.reader("!AP/fleet/HASH{billing}", "veilmq/notices/anonymous")
    fleet.reader_for("billing", client_id="away", persistent=True).disconnect()
    for driver in ("annika", "bob"):
        fleet.publish(f"fleet/{driver}/km", driver, retain=True)
    assert texts([live.message(), live.message()]) == ["annika", "bob"]
    receipt = fleet.admin.erase("annika")
    assert (receipt["readers"], receipt["failures"], receipt["messages"] >= 1) == (["anonymous"], [], True)
    assert json.loads(live.message().payload)["subject"] == "annika"
    assert fleet.received(fleet.client("away", persistent=True), fleet.reader_for("billing")) == [["bob"]] * 2
    assert fleet.admin.erase("annika")["messages"] == 0
    assert fleet.files_holding("annika") == []
