"""The record of processing tells the rules and the flows, shows its gaps, and names no subject."""

import csv
import json
import time

import pytest

from tests.bridge.conftest import Cloud
from tests.support.fleet import Fleet
from tests.support.process import veilmq
from tests.web.visitor import Visitor
from veilmq.admin.ropa.masking import Mask
from veilmq.clock import timekeeper
from veilmq.clock.guarded import Sources
from veilmq.policy.consent.templates import Templates

DAY = 86_400
RULES = """version = 1
templates = ["fleet/{subject}/#"]
purposes = [{path = "ads", description = "<script>x</script>"}, {path = "care", basis = "contract"}]
reservations = [
  {filter = "fleet/#", allow = ["ads", "care", "stray"], max_age = "30d"},
  {filter = "fleet/annika/#", allow = ["care"]},
  {filter = "depot/#", allow = ["care"]},
]
views = [{filter = "fleet/#", purpose = "ads", keep = ["km"]}]
"""
RECORD = """[record]
controller = {name = "Müller Ltd", contact = "office@example.org"}
representative = {name = "none"}
purposes = [{path = "care", data_categories = ["=1+1"]}]
recipients = [{reader = "nurse", category = "Staff", third_country = "India"}, {reader = "annika"}]
"""


def apply(fleet, text):
    return fleet.api("POST", "policy/import", {"toml": text, "yes": True})


def read(fleet, name, purpose, *topics):
    fleet.user(name, subscribe=["fleet/#", "depot/#"], purposes=[purpose])
    fleet.user("device", publish=["#"])
    reader, device = fleet.login(name), fleet.login("device")
    reader.subscribe("fleet/#")
    for topic in topics:
        device.publish(topic, "{}")
        assert reader.message().topic == topic
    reader.disconnect()


def test_the_record_has_the_flows_and_the_gaps_and_no_subject(fleet):
    apply(fleet, RULES + RECORD)
    read(fleet, "nurse", "care", "fleet/annika/km", "fleet/bruno/km")
    read(fleet, "annika", "care", "fleet/annika/km")
    fleet.admin.grant("bruno", "stray", new_purpose=True)
    fleet.api("PUT", "users", {"name": "lab", "password": "x" * 12, "subscribe": ["#"], "purposes": ["ads"]})
    apply(fleet, RULES.replace("purposes = [", 'purposes = [{path = "stray"}, '))
    read(fleet, "other", "stray", "fleet/bruno/km")
    apply(fleet, RULES)

    fields = [{"path": "lat", "type": "number", "looks_like": "position"}]
    groups = [{"filter": "depot/bruno", "topics": 1, "messages": 1, "format": "json", "fields": fields}]
    fleet.api("PUT", "discovery", {"source": "gateway", "seconds": 1, "groups": groups, "omitted": 0})

    record = fleet.admin.ropa()
    ads, care = record["purposes"]
    assert (care["basis"], care["subjects"], ads["subjects"]) == ("contract", 2, 0)
    assert [(one["reader"], one["messages"]) for one in care["recipients"]] == [
        ("nurse", 2),
        ("{subject}", 1),
    ]
    assert {"filter": "fleet/{subject}/#", "may_read": True, "messages": 2, "max_age": "30d"} in care[
        "topics"
    ]
    assert ([one["reader"] for one in ads["recipients"]], ads["views"][0]["keeps"]) == (["lab"], ["km"])
    assert [(one["reader"], one["purpose"]) for one in record["uncovered_flows"]] == [("other", "stray")]
    marked = {"filter": "depot/{subject}", "field": "lat", "looks_like": "position"}
    assert (care["marked_fields"], ads["marked_fields"]) == ([marked], [])
    missing = {one["missing"] for one in record["gaps"]}
    assert {"the name of the data protection officer", "the safeguards for the transfer to nurse"} <= missing
    assert not any("representative" in one or "controller" in one for one in missing)

    page, sheet = map(fleet.admin.ropa_document, ("html", "csv"))
    for text in page, sheet, json.dumps(record):
        assert "annika" not in text
        assert "bruno" not in text
    assert ("<script>" in page, "&lt;script&gt;" in page, "GAP: not stated" in page) == (False, True, True)
    lines = list(csv.reader(sheet.splitlines()))
    assert ["Purpose: care", "30(1)(c)", "Categories of data", "'=1+1", ""] in lines
    assert ["Purpose: ads", "30(1)(f)", "Time limit for erasure", "GAP: not stated", "gap"] in lines
    visitor = Visitor(fleet.server.server.addresses.http).by_link(fleet.api("POST", "console/link")["url"])
    visitor.get("/console/ropa")
    assert "other read fleet/# for stray" in visitor.words


def test_the_section_is_exported_audited_and_kept_until_a_file_states_it(fleet):
    apply(fleet, RULES + RECORD)
    exported = fleet.api("GET", "policy")["toml"]
    assert apply(fleet, exported)["differences"] == apply(fleet, RULES)["differences"] == []
    assert "record.put" in [one["kind"] for one in fleet.api("GET", "audit/log")]
    twice = RULES + RECORD.replace("annika", "nurse")
    assert "stands twice" in fleet.refusal("POST", "policy/import", {"toml": twice})
    fleet.admin.grant("annika", "ads")
    fleet.admin.erase("annika")
    exported = fleet.api("GET", "policy")["toml"]
    assert ("Müller" in exported, "annika" in exported, fleet.files_holding("annika")) == (True, False, [])
    apply(fleet, exported.partition("[record")[0] + "[record]")
    assert fleet.admin.ropa()["controller"] == {"name": None, "contact": None}


def test_only_a_permission_that_stood_unused_for_90_audited_days_is_flagged(
    serve, monkeypatch, cleanup, tmp_path
):
    ahead = [0]
    monkeypatch.setattr(
        timekeeper,
        "SOURCES",
        Sources(lambda: time.time() + ahead[0] * DAY, lambda: time.monotonic() + ahead[0] * DAY),
    )
    cloud = Cloud(cleanup, tmp_path / "cloud").start()
    fleet = Fleet(serve(bridges=[{"name": "cloud", "url": cloud.url, "purpose": "ads", "out": ["out/#"]}]))

    def move_to(day):
        ahead[0] = day

    def unused():
        found = fleet.admin.ropa()["unused_permissions"]
        return found and {tuple(one.values()) for one in found}

    apply(fleet, RULES)
    read(fleet, "idle", "care", "fleet/annika/km")
    assert unused() is None
    move_to(89)
    read(fleet, "nurse", "care", "fleet/bruno/km")
    fleet.admin.add_reservation("depot/#", allow=["care", "ads"])
    assert unused() is None
    move_to(91)
    assert unused() == {
        *(("reservation", "fleet/#", purpose) for purpose in ("ads", "stray")),
        *(("reservation", one, "care") for one in ("depot/#", "fleet/{subject}/#")),
        *(("read", "idle", one) for one in ("depot/#", "fleet/#", "marker")),
        ("purpose", "idle", "care"),
        ("bridge", "bridge:cloud", "ads"),
    }


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("fleet/unseen/#", "fleet/{subject}/#"),
        ("fleet/+/km", "fleet/+/km"),
        ("home/Ann-Lee_phone", "home/{subject}_phone"),
        ("trackers/t7/position", "trackers/{subject}/position"),
        ("old/gone", "old/{subject}"),
        ("planning/#", "planning/#"),
    ],
)
def test_a_filter_is_shown_without_ids(given, shown):
    mask = Mask(["ann-lee", "ann"], ["trackers/t7/#"], Templates(["fleet/{subject}/#"]), "gone".__eq__)
    assert mask.filter(given) == shown


@pytest.mark.slow
def test_the_command_writes_each_format(fleet, tmp_path):
    def run(*flags):
        return veilmq("report", "ropa", *flags, "--data", fleet.data)

    assert run().stdout.startswith("<!doctype html>")
    assert run("--csv").stdout.startswith('"section"')
    run("--output", tmp_path / "record.json")
    assert json.loads((tmp_path / "record.json").read_text())["version"] == 1
    assert run("--csv", "--json").returncode == 2
