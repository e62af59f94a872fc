"""What a role may see and erase stays within that role, and the evidence has what an auditor needs."""

import json
import re
from hashlib import sha256
from pathlib import Path

import pytest

import veilmq
from tests.admin.test_recipients import ANN, Receiver
from tests.support.ward import ClosedWard
from tests.web.test_roles import AUDITOR, OFFICER, RECORDER, basic, logged_in
from veilmq.admin.erasure.eraser import SPARED
from veilmq.admin.preview.effects import LEFT_OUT
from veilmq.cli import report, webhook
from veilmq.errors import SettingsError
from veilmq.policy.access.accounts import SERVER_NAMES


def test_the_servers_own_names_are_all_listed():
    sources = "".join(one.read_text() for one in Path(veilmq.__file__).parent.rglob("*.py"))
    assert set(re.findall(r'^[A-Z_]+ = "(:[a-z-]+)"', sources, re.MULTILINE)) == SERVER_NAMES


def test_an_officer_erases_no_actor_or_reader_from_the_evidence(office):
    def erase(name):
        return office.call("POST", "subjects/erase", {"subject": name}, basic(OFFICER))

    office.user(OFFICER, roles=[OFFICER])
    office.user("former", admin=True)
    office.api("PATCH", "users", {"name": "former", "admin": False})
    for name in "uni", "lab":
        office.user(name, subscribe=["beds/#"], purposes=["research"], default_purpose="research")
    office.user("bed", publish=["beds/#"])
    office.api("PUT", "subjects/bindings", {"subject": ANN, "filter": "beds/7/#"})
    office.api("POST", "consents", {"subject": ANN, "purpose": "research", "act": "granted"})
    readers = [office.login(name, reading=["beds/#"]) for name in ("uni", "lab")]
    office.login("bed").publish("beds/7/pulse", "1", qos=1)
    assert all(one.message() for one in readers)
    reference = erase(ANN)[1]["reference"]
    office.api("DELETE", "users", name="uni")
    office.api("PUT", "subjects/bindings", {"subject": "lab", "filter": "beds/#"})

    for name in "uni", "lab", "former", "bridge:cloud", OFFICER:
        assert SPARED in erase(name)[1]["still_named_in"]
    assert erase(":admin-token")[0] == 400
    assert "the server itself" in office.call("POST", "subjects/erase", {"subject": ":server"})[1]["error"]
    log = office.api("GET", "audit/log", limit=1000)
    assert {one["details"]["by"] for one in log if one["kind"] == "subject.erased"} == {OFFICER}
    assert {"uni", "lab", "former"} <= {one["details"].get("user") for one in log}

    def recipients():
        found = office.api("GET", "erasures/receipt", reference=reference)
        return {one["recipient"] for one in found["recipients"]}

    assert recipients() == {"uni", "lab"}
    office.api("POST", "subjects/erase", {"subject": "uni"})
    assert recipients() == {"[erased]", "lab"}


def test_a_role_sees_no_credential_or_binding_and_its_looks_are_recorded(office, cleanup):
    auditor, recorder = logged_in(office, AUDITOR), logged_in(office, RECORDER)
    url = Receiver(cleanup).url
    office.api("POST", "webhooks", {"url": url})
    assert office.api("GET", "webhooks")[0]["url"] == url
    assert office.call("GET", "webhooks", None, basic(AUDITOR))[1][0]["url"] == url.removesuffix("/hook")
    assert "/hook" not in json.dumps(office.call("GET", "status", None, basic(AUDITOR))[1])

    office.user("uni", subscribe=["#"], purposes=["research"], default_purpose="research")
    office.api("PUT", "subjects/bindings", {"subject": ANN, "filter": "beds/7/#"})
    office.login("uni", reading=["beds/#"])
    grant = {"subject": ANN, "purpose": "research", "act": "granted"}
    assert "beds/7" in json.dumps(office.api("POST", "consents", grant, dry_run="true"))
    assert recorder.post("/console/consents/record", **grant, source="form 1") == 200
    assert "gains their data" in recorder.text
    assert "beds/7" not in recorder.text
    for flag in "dry_run", "effects":
        shown = office.call("POST", "consents", grant, basic(RECORDER), **{flag: "true"})[1]
        assert shown["effects"][0]["text"].endswith(f"gains their data for research: {LEFT_OUT}")
        assert "beds/7" not in json.dumps(shown)

    office.user(OFFICER, roles=[OFFICER])
    assert auditor.get(f"/console/audit?subject=+{ANN}") == 200
    log = office.call("GET", "audit/log", None, basic(OFFICER), subject=ANN)[1]
    looks = [(one["details"]["by"], one["details"]["what"]) for one in log if one["kind"] == "subject.viewed"]
    assert looks == [(AUDITOR, "audit"), (OFFICER, "audit")]


def test_the_evidence_has_notices_references_and_webhooks(serve, cleanup, tmp_path, capsys):
    ward = ClosedWard(serve()).with_purposes()
    admin, receiver = ward.admin, Receiver(cleanup).added(ward.admin)
    host = f"127.0.0.1:{receiver.server_port}"
    ward.template("phones/{subject}/#")
    ward.user(ANN, subscribe=[f"phones/{ANN}/#"])
    own = admin.add_webhook(receiver.url, reader=ANN)["id"]
    ward.purpose("research", "consent")
    admin.add_notice("research", "We study sleep.")
    admin.grant(ANN, "research")
    ward.command("consent", "grant", "bob", "research", "--given", "2020-01-01")
    assert "notice 1 was added only at" in "".join(capsys.readouterr())
    hooks = [(one["host"], one["reader"]) for one in admin.ropa()["webhooks"]]
    assert hooks == [(host, None), (host, "{subject}")]
    assert f"{host} hears of every subject, by their id" in admin.ropa_document("csv")

    described = f"the webhook {own} of the reader {ANN}"
    kept = ward.api("POST", "subjects/erase", {"subject": ANN, "keep_rules": True, "dry_run": True})
    assert described in kept["still_named_in"]
    erased = admin.erase(ANN)
    assert described in erased["rules_removed"]
    assert [one["id"] for one in admin.webhooks()] == [receiver.hook["id"]]
    for reference in None, erased["reference"]:
        webhook.receipt(reference, data=ward.data)
        printed = capsys.readouterr().out
        assert erased["reference"] in printed
        assert f"({host})" in printed
    token = next(one["data"]["token"] for one in receiver.events(3) if one["type"] == "subject.erased")
    ward.api("POST", "erasures/confirm", {"token": token})

    admin.export_audit(file := tmp_path / "audit.jsonl")
    assert ANN not in file.read_text()
    lines = [one for one in map(json.loads, file.read_text().splitlines()) if "kind" in one]
    shown = {one["kind"]: one.get("shown") or json.loads(one.get("body", "{}")) for one in lines}
    notice = {"version": 1, "language": "en", "requires_new_consent": False}
    notice["sha256"] = sha256(b"We study sleep.").hexdigest()
    assert shown["notice.added"].items() >= notice.items()
    assert shown["consent"]["evidence"] == [{"notice": 1, "given": 1_577_836_800}]
    assert (
        shown["subject.erased"]["reference"] == shown["erasure.confirmed"]["reference"] == erased["reference"]
    )
    assert ANN not in json.dumps(ward.api("GET", "audit/log", limit=1000))


@pytest.mark.parametrize(("name", "step"), [("r.PDF", "print it from a browser"), ("r.xlsx", "--format")])
def test_the_record_is_not_written_under_another_formats_name(tmp_path, name, step):
    with pytest.raises(SettingsError, match=step):
        report.ropa(output=tmp_path / name, data=tmp_path)
