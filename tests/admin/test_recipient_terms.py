"""Which readers hear of an event, and which of a subject's names each is told."""

import json

import pytest

from tests.admin.test_recipients import ANN, Receiver
from tests.support.ward import ClosedWard
from veilmq.admin.recipients import sender
from veilmq.mqtt.packets import Publish

BED, PHONE = "beds/7/p", f"phones/{ANN}/p"


@pytest.fixture
def ward(serve, monkeypatch):
    monkeypatch.setattr(sender, "POLL_SECONDS", 3600)  # Only the erasure addresses the events.
    ward = ClosedWard(serve()).with_purposes()
    ward.template("phones/{subject}/#")
    ward.admin.bind(ANN, "beds/7/#")
    return ward


def reader(ward, name, *filters, purpose="research", rights="#"):
    ward.user(name, subscribe=[rights], purposes=[purpose], default_purpose=purpose)
    return ward.login(name, reading=[*filters, f"veilmq/notices/{name}"])


def deliver(ward, topic, *readers):
    ward.publish(topic, "1")
    return [one.message().topic for one in readers]


def erase(ward):
    """Returns the readers that the receipt marks."""
    receipt = ward.admin.receipt(ward.admin.erase(ANN)["reference"])
    return {one["recipient"] for one in receipt["recipients"] if one["untold"]}


def notice(client):
    return json.loads(client.expect(Publish).payload)


def names(client):
    told = notice(client)
    found = [told.get("subject"), *told.get("pseudonyms", ())]
    return [one for one in found if one] + [one["filter"] for one in told.get("topics", ())]


def test_a_refusal_reaches_the_readers_of_wider_purposes_that_can_be_refused(ward):
    ward.purpose("duty", "legal-obligation")
    ward.admin.grant(ANN, "research")
    uni, clerk = reader(ward, "uni", "beds/#"), reader(ward, "clerk", "beds/#", purpose="duty")
    deliver(ward, BED, uni, clerk)
    ward.admin.withdraw(ANN, "research/genetics", new_purpose=True)
    ward.purpose("duty/extra", "consent")
    ward.admin.withdraw(ANN, "duty/extra")
    erase(ward)
    assert notice(uni)["data"]["purpose"] == "research/genetics"
    assert [notice(one)["type"] for one in (uni, clerk)] == ["erasure", "erasure"]


def test_each_reader_is_told_what_it_read_and_the_receipt_shows_what_was_left_out(ward):
    ward.admin.grant(ANN, "research")
    ward.admin.bind(ANN, "watch/9/#")
    ward.template("tags/{subject}/#")
    for hidden in "watch/#", "tags/#":
        ward.admin.add_view(hidden, "research", pseudonymise_levels=[2])
    beds, phones = reader(ward, "beds", "beds/#", rights="beds/#"), reader(ward, "phones", "phones/#")
    wide, moved = reader(ward, "wide", "beds/#"), reader(ward, "moved", "beds/#")
    both = reader(ward, "both", "watch/#", "phones/#")
    deliver(ward, BED, beds, wide, moved)
    deliver(ward, PHONE, phones, both)
    [hidden] = deliver(ward, "watch/9/p", both)
    moved.disconnect()
    moved = ward.login("moved", reading=["other/#", "veilmq/notices/moved"])
    marked = erase(ward)
    assert [names(one) for one in (beds, wide, moved)] == [["beds/7/#"]] * 3
    assert (names(phones), names(both)) == ([ANN], [hidden.split("/")[1]])
    assert ("both" in marked, "beds" in marked) == (True, False)
    [receipt] = ward.api("GET", "erasures")
    assert "both" in ward.command("subject", "receipt", receipt["reference"]).partition("not told")[2]


def test_a_retracted_binding_does_not_give_the_id_away(ward):
    ward.admin.grant(ANN, "research")
    uni = reader(ward, "uni", "beds/#", "phones/#")
    deliver(ward, BED, uni)
    ward.unbind(ANN, "beds/7/#", retract="true")
    ward.admin.withdraw(ANN, "research")
    assert erase(ward) == {"uni"}
    assert (notice(uni)["data"].keys(), names(uni)) == ({"purpose", "period"}, [])


def test_a_grant_is_not_told_to_a_reader_whose_first_delivery_followed_it(ward, cleanup):
    uni = reader(ward, "uni", "beds/#")
    Receiver(cleanup, 500).added(ward.admin, reader="uni", on=["consent.granted"])
    ward.admin.grant(ANN, "research")
    deliver(ward, BED, uni)
    ward.admin.grant(ANN, "research")
    erase(ward)
    assert [one["backlog"] for one in ward.admin.webhooks()] == [1]
