"""A restore undoes no later restriction, and releases nothing that a broker has kept."""

import shutil
import sqlite3
from contextlib import closing
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import urlopen

import psycopg
import pytest

from tests.support.mosquitto import Mosquitto
from tests.support.process import veilmq
from tests.support.ward import NOTHING, Ward, all_of
from tests.web.visitor import Visitor


@pytest.fixture(params=["embedded", pytest.param("before Mosquitto", marks=pytest.mark.slow)])
def broker(request):
    return None if request.param == "embedded" else request.getfixturevalue("remote")


@pytest.fixture
def remote(cleanup, tmp_path):
    return cleanup.enter_context(Mosquitto(tmp_path / "mosquitto")).url


@pytest.fixture
def start(cleanup, tmp_path):
    return lambda name="data", **settings: Ward.started(cleanup, data=tmp_path / name, **settings)


@pytest.fixture
def archive(tmp_path):
    return tmp_path / "backup.zip"


def test_later_restrictions_are_carried_over_and_the_erased_are_in_no_file(start, broker, archive):
    ward = start(upstream=broker).with_purposes()
    ward.template("beds/named/{subject}/#")
    ward.bind("boris")
    ward.queue_for("research", "care")
    for name in "ann", "annika", "boris", "carl":
        ward.admin.grant(name, "research")
    ward.reserve("beds/named/annika/#", "research,care")
    for name in "ann", "annika", "carl", "gerda":  # Only the messages know of the last.
        ward.leave(f"beds/named/{name}", f"of {name}")
    ward.leave("beds/7", "pulse in seven")
    ward.reserve("beds/open/#", "research,care")
    ward.leave("beds/open/later/dora", "of dora")
    ward.leave("beds/8", "of emil")
    ward.leave("beds/named/carl/viewed", '{"n": 1, "name": "x"}', '{"n": 2, "name": "x"}')
    ward.command("backup", archive)

    ward.admin.withdraw("ann", "research")
    for name in "annika", "boris", "gerda":
        ward.admin.erase(name)
    ward.template("beds/open/later/{subject}/#")
    ward.bind("emil", "beds/8/#")
    ward.view("research", "beds/+/+/viewed/#", keep=["n"])
    ward.admin.grant("emil", "research")
    checkpoint = ward.api("GET", "audit/checkpoint")
    ward.stop()
    printed = ward.command("restore", archive, "--replace")
    assert all(words in printed for words in ("erasures: 3", "refusals: 1", "bindings: 1", "views: 1"))

    ward = start(upstream=broker)
    expected = ["of carl", "of carl, will", '{"n":1}', '{"n":2}']
    assert ward.kept("research") == {"queued": expected, "retained": expected}
    cared_for = {"of ann", "of carl", "of dora", "of emil"}
    assert {text for text in ward.queued("care") if text[0] != "{" and "will" not in text} == cared_for
    ward.admin.erase("nobody")  # It waits for the erasures that the restore has left to finish.
    assert ward.files_holding("annika", "boris", "gerda", "pulse in seven") == []
    assert "restored" in " ".join(ward.audited())
    assert ward.api("POST", "audit/verify", [checkpoint])["intact"]


@pytest.mark.slow
def test_revocations_are_carried_over_and_other_tokens_stand(start, archive):
    ward = start()
    names = "kept", "revoked", "suspended", "token", "password"
    for name in names:
        ward.user(name, publish=["x"])
    tokens = {name: ward.token(name) for name in names}
    ward.admin.grant("ann", "research")
    link = ward.api("POST", "subjects/link", {"subject": "ann"})["url"]
    ward.command("backup", archive)
    ward.set_status("revoked", "revoked")
    ward.set_status("suspended", "suspended")
    ward.api("POST", "tokens/revoke", {"token": tokens["token"]})
    ward.user("password", password="changed", publish=["x"])
    ward.api("DELETE", "subjects/link", subject="ann")
    ward.stop()
    ward.command("restore", archive, "--replace")

    ward = start()
    assert [name for name in names if not ward.attempt(name).connack.reason] == ["kept", "token"]
    assert [name for name in names[:4] if not ward.attempt(name, tokens[name]).connack.reason] == ["kept"]
    assert ward.attempt("password", "changed").connack.reason == 0
    assert Visitor(ward.server.server.addresses.http).get(urlsplit(link).path) == 403


@pytest.mark.parametrize(
    "way",
    [
        pytest.param("over the folder", marks=pytest.mark.slow),
        pytest.param("into an empty folder", marks=pytest.mark.slow),
        pytest.param("PostgreSQL", marks=pytest.mark.cluster),
    ],
)
def test_an_erasure_after_a_restore_outranks_every_stamp(start, remote, archive, way, request):
    url = request.getfixturevalue("postgres").new_database() if way == "PostgreSQL" else None
    ward = start(upstream=remote, store=url).with_purposes()
    ward.template("beds/{subject}/#")
    ward.queue_for("care")
    ward.stop()
    if url:
        with closing(psycopg.connect(f"{url.rpartition('/')[0]}/postgres", autocommit=True)) as connection:
            connection.execute(f"CREATE DATABASE {(name := url.rpartition('/')[2])}_copy TEMPLATE {name}")
    else:
        ward.command("backup", archive)
    ward = start(upstream=remote, store=url)
    for number in range(4):
        ward.reserve(f"other/{number}", "care")
    ward.leave("beds/annika", "hers")
    ward.leave("beds/bob", "his")
    ward.bind("carl")
    ward.leave("beds/7", "under a later binding")
    ward.stop()

    folder = "data" if way == "over the folder" else "empty"
    if not url:
        assert veilmq("restore", archive, "--replace", "--data", ward.data.with_name(folder)).returncode == 0
    ward = start(folder, upstream=remote, store=url and f"{url}_copy")
    others = ["his", "under a later binding"] if folder == "data" else ["his"]
    assert ward.retained("care") == all_of("hers", *others)["retained"]
    assert ward.admin.erase("annika")["messages"] == 2
    assert ward.kept("care") == all_of(*others)
    assert ward.is_intact()


@pytest.mark.slow
def test_a_damaged_folder_is_left_alone_and_an_empty_one_takes_the_backup(start, archive):
    ward = start().with_purposes()
    ward.bind("ann")
    ward.queue_for("care", "research")
    ward.leave("beds/7", "hers")
    ward.command("backup", archive)
    ward.stop()
    database = ward.data / "veilmq.db"
    whole = database.read_bytes()
    for damaged in b"no database" * 1000, whole[: len(whole) // 2], whole[:8192] + bytes(len(whole) - 8192):
        database.write_bytes(damaged)
        refused = veilmq("restore", archive, "--replace", "--data", ward.data)
        assert (refused.returncode, "Restore into an empty folder" in refused.stderr) == (1, True), (
            refused.stderr
        )
        assert (database.read_bytes(), list(ward.data.glob("restore.*"))) == (damaged, [])

    done = veilmq("restore", archive, "--data", ward.data.with_name("empty"))
    assert "record those before clients connect" in done.stdout
    ward = start("empty")
    assert (ward.kept("care"), ward.kept("research"), ward.is_intact()) == (all_of("hers"), NOTHING, True)


def test_a_restore_mends_damaged_messages_and_a_damaged_audit(start, archive):
    ward = start().with_purposes()
    ward.bind("ann")
    ward.admin.grant("ann", "research")
    ward.leave("beds/7", "hers")
    ward.command("backup", archive)
    ward.admin.withdraw("ann", "research")
    ward.stop()
    for file in (ward.data / "messages").iterdir():
        file.write_bytes(b"damaged" * 100)
    with closing(sqlite3.connect(ward.data / "veilmq.db")) as connection, connection:
        connection.execute("DELETE FROM audit_entries WHERE number = 2")
    assert "The audit is the backup's" in ward.command("restore", archive, "--replace")
    ward = start()
    assert (ward.retained("care"), ward.retained("research")) == (all_of("hers")["retained"], [])
    assert ([one["act"] for one in ward.admin.history("ann")], ward.is_intact()) == (
        ["granted", "withdrawn"],
        True,
    )


@pytest.mark.slow
def test_another_server_s_backup_takes_over_refusals_but_cannot_take_erasures(start, archive):
    other, ward = start("other").with_purposes(), start()
    other.template("beds/{subject}/#")
    for name in "ann", "bob":
        other.admin.grant(name, "research")
        other.leave(f"beds/{name}", f"{name}'s")
    other.command("backup", archive)
    ward.admin.withdraw("ann", "research")
    ward.bind("carl", "cots/1/#")
    ward.stop()
    assert "The audit is the backup's" in ward.command("restore", archive, "--replace")
    ward = start()
    assert (ward.retained("research"), ward.is_intact()) == (all_of("bob's")["retained"], True)
    assert [one["subject"] for one in ward.api("GET", "subjects/bindings")] == ["carl"]

    erasing = start("erasing")
    erasing.admin.erase("bob")
    erasing.stop()
    refused = veilmq("restore", archive, "--replace", "--data", erasing.data)
    assert (refused.returncode, "of another server" in refused.stderr) == (1, True)


def test_an_older_folder_undoes_nothing_that_the_backup_has_closed(start, archive, tmp_path):
    ward = start()
    ward.bind("annika")
    ward.admin.withdraw("annika", "research")
    ward.admin.grant("bob", "research")
    ward.api("DELETE", "subjects/link", subject="bob")
    ward.stop()
    shutil.copytree(ward.data, tmp_path / "older")
    ward = start()
    ward.admin.erase("annika")
    token = ward.api("POST", "subjects/link", {"subject": "bob"})["url"].rpartition("/")[2]
    ward.api("DELETE", "subjects/link", subject="bob")
    ward.command("backup", archive)
    ward.stop()
    assert veilmq("restore", archive, "--replace", "--data", tmp_path / "older").returncode == 0
    ward = start("older")
    assert (ward.admin.consents("annika"), ward.files_holding("annika")) == ([], [])
    page = ward.api("POST", "subjects/link", {"subject": "bob"})["url"].rpartition("/")[0]
    with pytest.raises(HTTPError, match="403") as refusal:
        urlopen(f"{page}/{token}")
    refusal.value.close()


def test_restoring_the_wrong_backup_first_revives_no_password(start, archive, tmp_path):
    ward, wrong = start(), tmp_path / "wrong.zip"
    ward.user("nurse", password="leaked")
    ward.command("backup", wrong)
    ward.user("nurse", password="fresh")
    ward.command("backup", archive)
    for file in wrong, archive:
        assert veilmq("restore", file, "--replace", "--data", tmp_path / "new").returncode == 0
    ward = start("new")
    assert [ward.attempt("nurse", one).connack.reason == 0 for one in ("leaked", "fresh")] == [False, True]


def test_a_removed_user_comes_back_suspended_and_what_is_undone_is_named(start, archive):
    ward = start()
    ward.user("fired", admin=True)
    ward.command("backup", archive)
    ward.api("DELETE", "users", name="fired")
    ward.purpose("care", "vital-interests")
    ward.stop()
    printed = ward.command("restore", archive, "--replace")
    assert "fired, who is suspended" in printed
    assert "care rests on consent, and not on vital-interests" in printed
    assert start().attempt("fired").connack.reason != 0


def test_a_start_deletes_what_a_restore_left_half_done(start, tmp_path):
    (draft := tmp_path / "data/restore.draft").mkdir(parents=True)
    (draft / "veilmq.db").write_text("annika")
    assert start().files_holding("annika") == []
