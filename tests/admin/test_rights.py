"""Export and erasure."""

import hashlib
import json
import os
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from tests.support.fleet import Fleet
from tests.support.process import veilmq
from tests.support.waiting import eventually
from veilmq import Refused
from veilmq.errors import StoreError
from veilmq.journal.writer import DiskJournal
from veilmq.mqtt import packets as p
from veilmq.store.sqlite import SqliteDatabase

ANN, SECRET = "annika", "52.52437"


@pytest.fixture
def fleet(fleet):
    fleet.purpose("billing", "contract")
    return fleet


def test_an_export_has_the_history_and_the_readers(fleet):
    fleet.admin.grant(ANN, "ads", source="form 12")
    reader = fleet.reader_for("ads")
    fleet.publish(f"fleet/{ANN}/km")
    fleet.received(reader)
    fleet.admin.expire(ANN, "ads")
    fleet.admin.object(ANN, "research")
    export = json.loads(veilmq("subject", "export", ANN, "--data", fleet.data).stdout)
    assert [one["status"] for one in export["consents"]] == ["expired", "withdrawn"]
    assert [(one["act"], one["source"]) for one in export["history"]][:2] == [
        ("granted", "form 12"),
        ("expired", ""),
    ]
    assert [(one["purpose"], one["delivered"]) for one in export["deliveries"]] == [("ads", 1)]
    with pytest.raises(Refused, match="rests on contract"):
        fleet.admin.withdraw(ANN, "billing/tolls")


@pytest.mark.slow
def test_nothing_of_an_erased_subject_is_left_in_any_file(launch):
    fleet = Fleet(launch())
    fleet.purpose("billing", "contract")
    fleet.user("car", publish=["#"], admin=True)
    fleet.operator, own = fleet.login("car"), f"fleet/{ANN}/#"
    fleet.user(ANN, publish=["#"], subscribe=[own], purposes=["billing"])
    fleet.user("books", subscribe=["#", own], purposes=["billing"])
    fleet.reserve(own, "billing")
    fleet.publish("!PBAC/PERSIST")
    fleet.view("ads", own, keep=["km"])
    fleet.admin.grant(ANN, "ads", source=f"{ANN}'s phone")
    fleet.api("PUT", "subjects/bindings", {"subject": ANN, "filter": "pool/7/#"})
    fleet.login("books", client_id="away", persistent=True, reading=[own, "pool/#"], qos=2).disconnect()
    slow = fleet.login("books", client_id="slow", persistent=True, reading=["fleet/#"], qos=2)
    will = p.Publish(f"fleet/{ANN}/gone", SECRET.encode(), 1)
    fleet.login("car", client_id="unit", persistent=True, will=will)
    herself = fleet.login(ANN, client_id=ANN, persistent=True, reading=[own])
    for topic in (f"fleet/{ANN}/loc", "pool/7/loc"):
        herself.publish(topic, SECRET, qos=2, retain=True)
    herself.publish("elsewhere", "about nobody", qos=2, retain=True)
    fleet.publish("fleet/bob/loc", "bob's", qos=2, retain=True)
    slow.expect(p.Publish)
    assert fleet.files_holding(ANN)
    assert fleet.files_holding(SECRET)

    preview = veilmq("subject", "erase", ANN, "--data", fleet.data)
    assert (preview.returncode, f"the user {ANN}" in preview.stdout, bool(fleet.admin.consents())) == (
        2,
        True,
        True,
    )
    receipt = fleet.admin.erase(ANN)
    assert (receipt["still_named_in"], receipt["shut"], fleet.files_holding(ANN, SECRET)) == ([], True, [])
    fleet.server.kill()
    fleet = Fleet(launch())
    fleet.operator = fleet.login("car")
    assert fleet.received(
        *(fleet.login("books", client_id=name, persistent=True) for name in ("away", "slow"))
    ) == [
        [],
        ["bob's"],
    ]
    assert fleet.api("GET", "audit/verify")["intact"]
    assert ("[erased]", "[erased]") in [(line["reader"], line["subject"]) for line in fleet.admin.report()]
    assert fleet.files_holding(ANN, SECRET) == []


def test_an_erasure_opens_nothing(fleet):
    fleet.purpose("safety", "legitimate-interests")
    fleet.reserve(f"fleet/{ANN}/#", "ads")
    for name in (ANN, "bob"):
        fleet.admin.erase(name)
    fleet.admin.withdraw(ANN, "ads")
    billing, safety = fleet.reader_for("billing"), fleet.reader_for("safety")
    for name in (ANN, "bob", "eve"):
        fleet.publish(f"fleet/{name}/km", name)
    assert fleet.received(billing, safety) == [["bob", "eve"], ["eve"]]
    assert fleet.api("POST", "consents/import", {"csv": "subject,purpose\nbob,ads"})["skipped"] == 1
    fleet.admin.grant(ANN, "safety")
    fleet.publish(f"fleet/{ANN}/km", "again")
    assert fleet.received(billing, safety) == [[], ["again"]]


def test_what_a_binding_withheld_is_not_released_by_the_erasure(fleet):
    fleet.publish("pool/7/loc", SECRET, retain=True)
    fleet.api("PUT", "subjects/bindings", {"subject": ANN, "filter": "pool/7/#"})
    assert fleet.admin.erase(ANN)["unbound"] == ["pool/7/#"]
    assert fleet.received(fleet.reader("pool/#")) == []


@pytest.mark.parametrize(("flags", "got"), [([], ["reserved"]), (["--keep-closed"], [])])
def test_an_erased_binding_stays_closed_unless_a_reservation_may_reopen_it(fleet, flags, got):
    fleet.api("PUT", "subjects/bindings", {"subject": ANN, "filter": "pool/7/#"})
    reader = fleet.reader("!AP/pool/HASH{ads}")
    said = veilmq("subject", "erase", ANN, "--yes", *flags, "--data", fleet.data)
    fleet.publish("pool/7/loc", "new")
    fleet.reserve("pool/7/#", "ads")
    fleet.publish("pool/7/loc", "reserved")
    assert (fleet.received(reader), "pool/7/#, until it is bound again" in said.stdout) == (got, True)


@pytest.mark.slow
def test_a_scrub_that_a_reader_held_up_is_made_good_after_a_crash(launch):
    fleet = Fleet(launch())
    fleet.admin.grant(ANN, "ads")
    with (
        closing(sqlite3.connect(fleet.data / "veilmq.db", isolation_level=None)) as reader,
        ThreadPoolExecutor() as pool,
    ):
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM subjects").fetchall()
        pool.submit(fleet.admin.erase, ANN)
        eventually(lambda: "subject.erased" in str(fleet.api("GET", "audit/log")))
        fleet.server.kill()
        fleet = Fleet(launch())
    eventually(lambda: not fleet.files_holding(ANN))


def test_rules_can_be_kept_and_are_then_named(fleet):
    fleet.reserve(f"fleet/{ANN}/#", "billing")
    receipt = fleet.admin.erase(ANN, keep_rules=True)
    assert (receipt["still_named_in"], receipt["shut"]) == ([f"the reservation on fleet/{ANN}/#"], False)


def test_a_notice_waits_without_the_id_and_is_for_its_reader_alone(fleet):
    fleet.user("car", publish=["#"])
    fleet.user("a/b", subscribe=["fleet/#"], purposes=["billing"])
    fleet.user("nosy", subscribe=["#"])
    fleet.operator, topic = fleet.login("car"), "veilmq/notices/a%2Fb"
    reader = fleet.login("a/b", client_id="books", persistent=True, reading=["fleet/#", topic])
    nosy = fleet.login("nosy", reading=["veilmq/#"])
    fleet.publish(f"fleet/{ANN}/km")
    fleet.received(reader, nosy)
    reader.disconnect()
    fleet.admin.erase(ANN)
    assert (fleet.files_holding(ANN), fleet.operator.publish(topic, "forged").reason) == ([], 0x87)
    [text], overheard = fleet.received(fleet.login("a/b", client_id="books", persistent=True), nosy)
    notice = json.loads(text)
    assert (notice["subject_sha256"], overheard) == (
        hashlib.sha256(f"{notice['salt']}{ANN}".encode()).hexdigest(),
        [],
    )


def test_an_erasure_that_was_cut_short_is_finished_at_the_next_start(serve, cleanup, monkeypatch):
    async def fail(_):
        raise StoreError("the disk is full")

    fleet = Fleet(serve())
    fleet.publish(f"fleet/{ANN}/loc", SECRET, retain=True)
    with monkeypatch.context() as broken:
        broken.setattr(DiskJournal, "rewrite", fail)
        with pytest.raises(Refused, match="not complete: the disk is full"):
            fleet.admin.erase(ANN)
    with pytest.raises(Refused, match="is being erased"):
        fleet.admin.grant(ANN, "ads")
    cleanup.close()
    fleet = Fleet(serve(data=fleet.data))
    eventually(
        lambda: (
            "subject.erased" in str(fleet.api("GET", "audit/log")) and not fleet.files_holding(ANN, SECRET)
        )
    )


def test_a_copy_that_a_moved_row_left_in_its_page_goes_too(tmp_path):
    path = tmp_path / "veilmq.db"
    with closing(SqliteDatabase(path)) as database:
        database.open({})
        database.scrub([])
    with closing(sqlite3.connect(path)) as connection:
        [(page,)] = connection.execute("SELECT rootpage FROM sqlite_master WHERE name = 'subjects'")
    with path.open("r+b") as file:
        os.pwrite(file.fileno(), ANN.encode(), 4096 * (page - 1) + 2000)
    with closing(SqliteDatabase(path)) as database:
        database.open({})
        database.scrub([ANN.encode()])
    assert ANN.encode() not in path.read_bytes()


@pytest.mark.slow
def test_the_demo_holds():
    assert "All 17 checks held" in veilmq("demo", "consent").stdout
