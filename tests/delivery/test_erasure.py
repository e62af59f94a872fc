"""An erasure takes one person's data, and all of it."""

import json

import pytest

from tests.cluster.nodes import Store
from tests.support.waiting import eventually
from tests.support.ward import NOTHING, ClosedWard, Ward, all_of, in_seconds
from tests.web.visitor import Visitor
from veilmq.limits import Limits
from veilmq.mqtt import packets as p


@pytest.fixture
def stores(store):
    """Gives the server's store, and what in it holds a text."""
    url = store()
    return url, lambda ward, text: ward.files_holding(text) + (Store(url).tables_naming(text) if url else [])


@pytest.fixture
def closed(serve, stores):
    ward = ClosedWard(serve(store=stores[0])).with_purposes()
    ward.user("staff", publish=["#"], subscribe=["#"], purposes=["care", "research"])
    ward.template("beds/{subject}/#")
    return ward


def erase_by_own_link(ward, subject):
    link = ward.api("POST", "subjects/link", {"subject": subject})["url"]
    visitor = Visitor(link)
    visitor.get(f"{link}/erase")
    assert visitor.post(f"{link}/erase", sure="on") == 200


def test_erasing_a_nurse_keeps_her_patients_messages_and_rules(closed):
    ward = closed
    ward.user("nora", publish=["beds/#"])
    ward.queue_for("care")
    ward.bind("ann", "beds/nora/patient/#")
    ward.view("care", "beds/nora/#", drop=["name"])
    ward.reserve("beds/nora/patient/#", "care")
    ward.reserve("beds/nora/badge", "care")
    nurse = ward.login("nora", will=p.Publish("beds/bob/state", b"her will about bob", 1, True))
    nurse.publish("beds/bob/pulse", "about bob", retain=True)
    nurse.publish("beds/nora/patient/pulse", '{"of": "ann", "name": "Ann"}', retain=True)
    nurse.publish("beds/nora/badge", '{"of": "nora"}', retain=True)
    ward.die(nurse)
    receipt = ward.admin.erase("nora")
    assert receipt["rules_removed"] == ["the reservation on beds/nora/badge", "the user nora"]
    expected = ["about bob", "her will about bob", '{"of":"ann"}']
    assert ward.kept("care") == {"queued": expected, "retained": expected}
    assert [one["filter"] for one in ward.api("GET", "reservations")] == ["beds/nora/patient/#"]


def test_a_subject_s_link_removes_only_an_account_that_acts_as_that_subject(closed):
    ward = closed
    ward.user("root", admin=True)
    ward.user("nora", subscribe=["beds/#"], purposes=["care"])
    ward.user("annika", publish=["beds/${user}/#"])
    ward.login("nora", client_id="nora", persistent=True, reading=["beds/#"]).disconnect()
    for name in "root", "nora", "annika":
        ward.admin.grant(name, "research")
        erase_by_own_link(ward, name)
    assert [ward.attempt(name).connack.reason == 0 for name in ("root", "nora", "annika")] == [
        True,
        True,
        False,
    ]
    ward.publish("beds/bob/pulse", "queued")
    assert ward.received(ward.login("nora", client_id="nora", persistent=True)) == ["queued"]
    waiting = {one["what"] for one in ward.api("GET", "subjects/leftovers")}
    assert waiting == {"the user root", "the user nora", "the session of nora"}


def test_what_remains_is_put_before_the_operator_until_it_is_dealt_with(closed):
    ward = closed
    ward.user("car-annika", publish=["beds/annika/#"])
    ward.user("annika-smith", publish=["other/#"])
    ward.admin.grant("annika", "research")
    erase_by_own_link(ward, "annika")
    log = ward.api("GET", "audit/log", limit=1000)
    since = next(place for place, entry in enumerate(log) if entry["kind"] == "subject.erasing")
    assert "annika" not in json.dumps(log[since:])
    assert "the user car-annika" in ward.command("status")

    waiting = {one["what"]: one["id"] for one in ward.api("GET", "subjects/leftovers")}
    assert sorted(waiting) == ["the user annika-smith", "the user car-annika"]
    ward.admin.erase("car-annika")  # Unlike removing the user, this reaches the audit too.
    ward.api("DELETE", "subjects/leftovers", id=waiting["the user annika-smith"])
    assert ward.api("GET", "status")["leftovers"] == []
    assert (ward.attempt("annika-smith").connack.reason, ward.is_intact()) == (0, True)
    assert "car-annika" not in json.dumps(ward.api("GET", "audit/log", limit=1000))


def test_a_device_that_goes_on_publishing_does_not_bring_the_id_back(serve, stores):
    url, holding = stores
    ward = Ward(serve(store=url)).with_purposes()
    ward.template("beds/{subject}/#")
    ward.admin.grant("annika", "research")
    ward.admin.erase("annika")
    readers = [ward.reader_for(purpose, qos=0) for purpose in ("research", "stats", "care")]
    ward.publish("beds/annika/pulse", "afterwards", qos=0)
    assert ward.received(*readers) == [[], [], ["afterwards"]]
    assert {line["subject"] for line in ward.admin.report(purpose="care")} == {"[erased]"}
    assert (ward.call("GET", "subjects/export", subject="annika")[0], holding(ward, "annika")) == (404, [])

    ward.queue_for("research")
    ward.leave("beds/annika", "too early")
    assert ward.kept("research") == NOTHING
    ward.admin.grant("annika", "research")
    ward.leave("beds/annika", "granted")
    assert ward.kept("research") == all_of("granted")
    assert [line["purpose"] for line in ward.admin.report(subject="annika")].count("research") == 1


def test_ended_bindings_do_not_count_toward_the_limit(serve):
    ward = Ward(serve(limits=Limits(bindings=1)))
    for end in ward.unbind, ward.admin.erase:
        ward.bind("annika")
        another = {"subject": "bob", "filter": "beds/8/#"}
        assert "limits.bindings" in ward.refusal("PUT", "subjects/bindings", another)
        end("annika")
    ward.bind("carl", starts=in_seconds(-60), until=in_seconds(0.2))
    eventually(lambda: ward.call("PUT", "subjects/bindings", another)[0] == 200)
