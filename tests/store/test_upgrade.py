"""What the first release stored opens whole. These tests run that release, from the repository's history."""

import os
import re
import subprocess
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from msgspec import convert

from tests.audit.test_export import checked
from tests.support.mosquitto import Mosquitto
from tests.support.process import veilmq
from tests.support.waiting import DEADLINE, absent, program
from tests.support.ward import NOTHING, ClosedWard, all_of, in_seconds
from tests.web.visitor import Visitor
from veilmq.audit.chain import Checkpoint
from veilmq.folder import DataFolder

RELEASE = "a580735"
PURPOSES = "care", "research", "stats", "ads", "ads/letters", "ads/profiling"
LISTS = (
    *("reservations", "purposes", "views", "subjects/templates", "consents", "issuers", "users"),
    "audit/report",
)

slow, cluster = pytest.mark.slow, pytest.mark.cluster


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """The environment in which `veilmq` is the released one."""
    folder, root = tmp_path_factory.mktemp("released"), Path(__file__).parents[2]
    words = [program("git", "git"), "-C", root, "archive", "--output", folder / "src.tar", RELEASE, "src"]
    if subprocess.run(words, capture_output=True, check=False).returncode:
        absent(f"the commit {RELEASE} is missing: fetch the repository's whole history")
    subprocess.run([program("tar", "tar"), "xf", "src.tar"], cwd=folder, check=True)
    return {"PATH": os.environ["PATH"], "PYTHONPATH": str(folder / "src")}


@pytest.fixture
def flags(request, cleanup, tmp_path):
    if request.param == "embedded":
        return []
    remote = ["--upstream", cleanup.enter_context(Mosquitto(tmp_path / "mosquitto")).url]
    if request.param == "before Mosquitto":
        return remote
    return [*remote, "--store", request.getfixturevalue("postgres").new_database()]


def stop(ward):
    ward.server.process.terminate()
    assert ward.server.process.wait(DEADLINE) == 0


def fill(ward):
    """Gives the tokens and the link that it issued."""
    ward.with_purposes()
    ward.user("staff", publish=["#"], subscribe=["#"], purposes=["care", "research", "stats", "ads"])
    ward.user("app", subscribe=["beds/#"], purposes=["care"])
    ward.user("meter", subscribe=["meters/#"], purposes=["care", "ads"])
    ward.user("gone", publish=["beds/#"])
    ward.reserve("meters/#", "care")
    ward.publish("!PBAC/PERSIST")
    ward.reserve("after/snapshot", "care")
    ward.publish("!PBAC/PRESUB/m1/meters/HASH{care}")
    ward.queue_for(*PURPOSES)
    ward.login("app", client_id="app", persistent=True, reading=["beds/running/#"]).disconnect()

    ward.template("beds/named/{subject}/#")
    for name, place in {"emil": "ended", "rosa": "running", "annika": "closed", "boris": "erased"}.items():
        ward.bind(name, f"beds/{place}/#")
    ward.bind("fred", "beds/future/#", starts=in_seconds(86_400))
    for name in "ann", "wanda", "emil", "rosa", "annika", "boris":
        ward.admin.grant(name, "research")
    ward.admin.object("wanda", "stats")
    for name in "ann", "wanda":
        for purpose in "ads", "ads/letters":
            ward.admin.grant(name, purpose)
    ward.admin.withdraw("ann", "ads/profiling")
    ward.view("stats", "beds/named/viewed/#", keep=["n"])

    for place in "named/ann", "named/wanda", "ended", "running", "closed", "erased":
        ward.leave(f"beds/{place}", place)
    ward.leave("beds/named/viewed", '{"n":1,"x":0}', '{"n":2,"x":0}')
    ward.login("gone").publish("beds/named/ann/forged", "by a revoked user", retain=True)
    ward.set_status("gone", "revoked")
    ward.admin.withdraw("wanda", "research")
    ward.admin.withdraw("wanda", "ads")
    ward.unbind("emil", "beds/ended/#")
    ward.leave("beds/ended", "vacant")
    ward.api("POST", "subjects/erase", {"subject": "boris"})
    ward.api("POST", "subjects/erase", {"subject": "annika", "keep_closed": True})
    ward.leave("beds/closed", "kept closed")
    assert "named/ann" in ward.retained("research")

    tokens = [ward.token("app"), ward.token("app")]
    ward.api("POST", "tokens/revoke", {"token": tokens[1]})
    return tokens, ward.api("POST", "subjects/link", {"subject": "ann"})["url"]


def with_views(kept, *payloads):
    return {way: [*texts, *payloads] for way, texts in kept.items()}


@pytest.mark.parametrize(
    ("flags", "from_backup"),
    [
        pytest.param("embedded", False, marks=slow),
        pytest.param("embedded", True, marks=slow),
        pytest.param("before Mosquitto", False, marks=slow),
        pytest.param("before Mosquitto", True, marks=slow),
        pytest.param("on PostgreSQL", False, marks=cluster),
    ],
    indirect=["flags"],
)
def test_all_that_the_release_stored_opens_whole(launch, released, flags, from_backup, tmp_path):
    old = ClosedWard(launch(*flags, env=released))
    tokens, link = fill(old)
    before = {path: old.api("GET", path) for path in LISTS}
    log, history = old.api("GET", "audit/log", limit=1000), old.admin.history("wanda")
    checkpoint = old.api("GET", "audit/checkpoint")
    if from_backup:
        assert veilmq("backup", tmp_path / "backup.zip", "--data", old.data, env=released).returncode == 0
    stop(old)
    if from_backup:
        old.data.rename(tmp_path / "lost")
        old.command("restore", tmp_path / "backup.zip")

    ward = ClosedWard(launch(*flags))
    after = {path: ward.api("GET", path) for path in LISTS}
    defaults = {user["name"]: user.pop("default_purpose") for user in after["users"]}
    for user in after["users"]:
        assert (user.pop("restrictions"), user.pop("client_id"), user.pop("roles")) == ([], "", [])
    for view in after["views"]:
        added = [view.pop(name) for name in ("round_time", "pseudonymise", "pseudonymise_levels", "format")]
        assert added == [{}, [], [], "json"]
    no_evidence = dict.fromkeys(("notice", "notice_of", "language", "given"))
    before["consents"] = [one | no_evidence for one in before["consents"]]
    history = [one | no_evidence for one in history]
    assert (after, defaults["app"], defaults["staff"]) == (before, "care", None)
    assert (ward.api("GET", "audit/log", limit=1000)[: len(log)], ward.admin.history("wanda")) == (
        log,
        history,
    )
    key = ward.admin.rotate_audit_key()
    assert ward.api("POST", "audit/verify", [checkpoint])["intact"]
    ward.admin.export_audit(tmp_path / "export")
    assert checked((tmp_path / "export").read_bytes(), key, convert(checkpoint, Checkpoint)).entries > len(
        log
    )
    assert sorted(one["subject"] for one in ward.api("GET", "subjects/bindings")) == ["fred", "rosa"]
    assert [one["filter"] for one in ward.admin.export("emil")["bindings"]] == ["beds/ended/#"]
    assert [ward.attempt("app", token).connack.reason == 0 for token in tokens] == [True, False]
    assert Visitor(DataFolder(ward.data).running_server().http).get(urlsplit(link).path) == 200

    cut_off = re.findall(r"the client '(.+?)' of \w+ is cut off from '(.+?)'", ward.server.log())
    assert {client for client, _ in cut_off} == {f"away {purpose}" for purpose in PURPOSES[1:]}
    assert ("away ads", "beds/named/ann/#") in cut_off

    whole, viewed = ['{"n":1,"x":0}', '{"n":2,"x":0}'], ['{"n":1}', '{"n":2}']
    cared_for = all_of("named/ann", "named/wanda", "ended", "running", "vacant", "kept closed")
    assert ward.kept("care") == with_views(cared_for, *whole)
    assert ward.kept("research") == all_of("named/ann", "ended", "running")
    assert ward.kept("stats") == with_views(all_of("named/ann", "ended", "running"), *viewed)
    assert [ward.kept(purpose) for purpose in PURPOSES[3:]] == [NOTHING, all_of("named/ann"), NOTHING]
    ward.user("app", subscribe=["beds/#"], purposes=["care", "ads"])
    assert (
        sorted(ward.received(ward.login("app", client_id="app", persistent=True)))
        == all_of("running")["queued"]
    )

    for name in "ann", "wanda":
        ward.admin.grant(name, "ads")
    ward.reserve("beds/closed/#", "research")
    readers = [ward.reader_for(purpose) for purpose in ("ads", "ads/letters", "research")]
    readers.append(ward.login("meter", client_id="m1", reading=["meters/#"]))
    ward.received(*readers)
    for place in "beds/named/ann", "beds/named/wanda", "beds/closed", "beds/ended", "beds/running", "meters":
        ward.publish(f"{place}/new", place.rpartition("/")[2])
    assert ward.received(*readers) == [["wanda"], ["ann", "wanda"], ["ann", "running"], ["meters"]]
    ward.publish("!PBAC/RELOAD")
    assert [one["filter"] for one in ward.api("GET", "reservations")] == ["meters/#"]
    assert (ward.admin.erase("rosa")["failures"], ward.files_holding("rosa", "annika", "boris")) == ([], [])
    assert ("running" in ward.retained("care"), ward.is_intact()) == (False, True)

    stop(ward)
    assert "cut off" not in launch(*flags).log()


@slow
def test_a_restore_carries_over_what_the_release_recorded_after_its_backup(launch, released, tmp_path):
    old = ClosedWard(launch(env=released))
    fill(old)
    assert veilmq("backup", tmp_path / "backup.zip", "--data", old.data, env=released).returncode == 0
    old.admin.withdraw("ann", "research")
    old.api("POST", "subjects/erase", {"subject": "rosa"})
    old.purpose("stats", "consent")
    old.user("meter", password="changed")
    stop(old)
    old.command("restore", tmp_path / "backup.zip", "--replace")

    ward = ClosedWard(launch())
    assert (ward.kept("research"), ward.kept("stats")) == (all_of("ended"), NOTHING)
    assert [ward.attempt("meter", one).connack.reason == 0 for one in ("secret", "changed")] == [False, True]
    ward.admin.erase("nobody")  # It waits for the erasure that the restore has left to finish.
    assert (ward.files_holding("rosa"), ward.is_intact()) == ([], True)


@cluster
@pytest.mark.parametrize("flags", ["on PostgreSQL"], indirect=True)
def test_the_two_releases_never_share_a_store(launch, released, flags, tmp_path):
    def refusal(**options):
        done = veilmq("serve", "--port", 0, "--http-port", 0, "--data", tmp_path / "other", *flags, **options)
        assert done.returncode == 1
        return done.stderr

    old = ClosedWard(launch(*flags, env=released))
    assert "stop all gateways" in refusal()
    old.admin.grant("ann", "research")
    old.server.kill()
    assert [one["subject"] for one in ClosedWard(launch(*flags)).admin.consents()] == ["ann"]
    assert "upgrade veilmq" in refusal(env=released)
