"""Whose a retained message, a queued one or a will is, after the rules have changed."""

import json
import time

import pytest

from tests.support.waiting import eventually
from tests.support.ward import BED, NOTHING, Ward, all_of, in_seconds


@pytest.fixture
def ward(gateway):
    return Ward(gateway).with_purposes()


def test_a_message_does_not_go_out_on_the_next_resident_s_consent(ward):
    ward.queue_for("research", "care")
    ward.admin.grant("bob", "research")
    ward.leave("beds/7", "before any binding")
    ward.bind("ann")
    ward.leave("beds/7", "ann's")
    ward.unbind("ann")
    ward.bind("bob")
    ward.leave("beds/7", "bob's")
    assert ward.kept("research") == all_of("bob's")
    assert ward.kept("care") == all_of("before any binding", "ann's", "bob's")


@pytest.mark.parametrize("end", ["unbind", pytest.param("lapse", marks=pytest.mark.slow)])
def test_a_vacated_bed_is_closed_until_it_is_bound_again(ward, end):
    ward.queue_for("research", "stats", None, "care")
    ward.admin.object("ann", "stats")
    ward.admin.grant("bob", "research")
    ward.leave("beds/7", "ann's")
    ward.bind("ann", starts=in_seconds(-60), until=in_seconds(0.3) if end == "lapse" else None)
    if end == "unbind":
        ward.unbind("ann")
    eventually(lambda: not ward.api("GET", "subjects/bindings"))
    sensor = ward.device("beds/7/state", "late will")
    ward.leave("beds/7", "vacant")
    ward.die(sensor)
    assert [ward.kept(purpose) for purpose in ("research", "stats", None)] == [NOTHING] * 3
    assert ward.retained("care") == all_of("ann's", "vacant")["retained"]

    ward.bind("bob")
    if end == "lapse":  # That close to a typed date, a message is about both.
        lapsed = time.time()
        eventually(lambda: int(time.time()) >= lapsed + 1)
    ward.leave("beds/7", "bob's")
    assert [ward.kept(purpose) for purpose in ("research", "stats")] == [all_of("bob's")] * 2


def test_an_erasure_opens_neither_what_was_kept_nor_the_device(ward):
    ward.queue_for("research", "stats", None, "care")
    ward.bind("annika")
    ward.admin.grant("annika", "research")
    ward.leave("beds/7", "hers")
    sensor = ward.device("beds/7/state", "late will")
    ward.admin.withdraw("annika", "research")
    ward.admin.erase("annika")
    ward.die(sensor)
    ward.leave("beds/7", "afterwards")
    assert [ward.kept(purpose) for purpose in ("research", "stats", None)] == [NOTHING] * 3
    assert ward.kept("care") == all_of("afterwards")


def test_a_renamed_or_new_device_is_unassigned_and_the_operator_is_told(ward):
    ward.queue_for("research", "care")
    ward.admin.withdraw("ann", "research")
    printed = ward.command("subject", "bind", "ann", "beds/Room 14 Bed/#")
    assert ("away research" in printed, "unassigned" in printed, "away care" in printed) == (
        True,
        True,
        False,
    )
    ward.leave("beds/Room 14 bed", "renamed")
    ward.leave("beds/Room 14 Mat", "new")
    ward.publish("beds/hall/light", "early")
    assert (ward.kept("research"), ward.retained("care")) == (NOTHING, all_of("renamed", "new")["retained"])
    assert ward.queued("care") == sorted(["early", *all_of("renamed", "new")["queued"]])

    assert "beds/hall/light" in ward.command("status")
    next_step = ward.command("explain", "beds/hall/light", "--purpose", "research").partition("Next: ")[2]
    assert "veilmq subject bind SUBJECT beds/hall/light" in next_step
    assert "veilmq reservation add beds/hall/light --allow research" in next_step
    ward.reserve("beds/hall/light", "research")
    ward.publish("beds/hall/light", "about nobody")
    ward.admin.grant("bob", "research")
    assert "loses" not in ward.command("subject", "bind", "bob", "beds/Room 14 Mat/#")
    assert ward.queued("research") == ["about nobody"]
    assert ward.retained("research") == all_of("new")["retained"]
    listed = [one["topic"] for one in ward.api("GET", "status")["unassigned"]]
    assert {topic.rpartition("/")[0] for topic in listed if "beds" in topic} == {"beds/Room 14 bed"}


def test_a_backdated_binding_makes_that_time_hers(ward):
    ward.queue_for("stats", "care")
    ward.bind("bob")
    ward.leave("beds/7", "in her hour")
    ward.unbind("bob")
    starts = in_seconds(-3600)
    assert ward.bind("ann", starts=starts)["starts"] == f"{starts[:19]}Z"
    assert ward.retained("stats") == all_of("in her hour")["retained"]
    ward.admin.object("ann", "stats")
    assert (ward.kept("stats"), ward.kept("care")) == (NOTHING, all_of("in her hour"))


def test_the_view_that_a_message_was_published_under_holds(ward):
    ward.queue_for("care")
    ward.view("care", "beds/#", keep=["pulse"])
    ward.leave("beds/7", '{"pulse": 1, "name": "ann"}', '{"pulse": 2, "name": "ann"}')
    sensor = ward.device("beds/7/state", '{"pulse": 3, "name": "ann"}', retain=True)
    ward.api("DELETE", "views", filter="beds/#", purpose="care")
    ward.die(sensor)
    ward.publish("beds/7/later", '{"pulse":4,"name":"ann"}', retain=True)
    expected = ['{"pulse":1}', '{"pulse":2}', '{"pulse":3}', '{"pulse":4,"name":"ann"}']
    assert ward.kept("care") == {"queued": expected, "retained": expected}


def test_adopting_consent_does_not_cost_a_contract_its_queue(gateway):
    ward = Ward(gateway)
    ward.queue_for("billing", "research")
    ward.leave("beds/ann", "before")
    sensor = ward.device("beds/ann/state", "late will")
    text = (
        'version = 1\ntemplates = ["beds/{subject}/#"]\n[[purposes]]\npath = "billing"\nbasis = "contract"\n'
    )
    ward.api("POST", "policy/import", {"toml": text})
    ward.die(sensor)
    assert ward.queued("billing") == ["before", "before, will", "late will"]
    assert (ward.retained("billing"), ward.kept("research")) == (all_of("before")["retained"], NOTHING)


def test_only_a_retraction_takes_a_rule_back_and_it_is_audited(ward):
    def record(number):
        return json.dumps({"n": number, "name": "x"}, separators=(",", ":"))

    ward.queue_for("research")
    ward.view("research", "beds/viewed/#", keep=["n"])
    ward.leave("beds/viewed", record(1), record(2))
    ward.template("beds/named/{subject}/#")
    ward.leave("beds/named/ann", "by template")
    ward.bind("ann")
    ward.leave("beds/7", "by binding")
    ward.unbind("ann")
    ward.api("DELETE", "subjects/templates", template="beds/named/{subject}/#")
    assert ward.retained("research") == []

    ward.command("subject", "unbind", "ann", BED, "--retract")
    assert ward.retained("research") == ["by binding", "by binding, will", '{"n":1}', '{"n":2}']
    ward.command("subject", "template", "beds/named/{subject}/#", "--remove", "--retract")
    ward.command("view", "remove", "beds/viewed/#", "--purpose", "research", "--retract")
    expected = [*all_of("by binding", "by template")["queued"], record(1), record(2)]
    assert ward.kept("research") == {"queued": expected, "retained": expected}
    assert ward.audited()[-3:] == ["binding.retracted", "template.retracted", "view.retracted"]


def test_a_template_covers_all_below_it(ward):
    ward.queue_for("research")
    ward.template("beds/{subject}")
    ward.admin.grant("bob", "research")
    for name in "ann", "bob":
        ward.leave(f"beds/{name}", f"{name}'s")
    ward.publish("beds/ann", "the level itself", retain=True)
    assert ward.kept("research") == all_of("bob's")
