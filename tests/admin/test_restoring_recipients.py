"""After a restore, recipients hear what has changed for them, and nothing twice."""

import pytest

from tests.admin.test_recipients import ANN, Receiver, quick_polls  # noqa: F401
from tests.support.waiting import eventually
from tests.support.ward import ClosedWard, Ward, in_seconds
from veilmq import Refused
from veilmq.admin.erasure.leftovers import Leftovers
from veilmq.errors import refused
from veilmq.mqtt.packets import Publish


@pytest.fixture
def archive(tmp_path):
    return tmp_path / "backup.zip"


def restored(ward, archive, cleanup, *options):
    ward.stop()
    printed = ward.command("restore", archive, "--replace", *options)
    return printed, type(ward).started(cleanup, data=ward.data)


def drained(ward):
    eventually(lambda: not any(one["backlog"] for one in ward.api("GET", "status")["webhooks"]))


@pytest.mark.parametrize("is_finished", [True, False])
def test_an_erasure_is_told_once_and_keeps_its_receipt(cleanup, tmp_path, archive, monkeypatch, is_finished):
    async def fail(*_):
        raise refused("the disk is full")

    ward = ClosedWard.started(cleanup, data=tmp_path / "data").with_purposes()
    ward.user("uni", subscribe=["#"], purposes=["research"], default_purpose="research")
    ward.template("phones/{subject}/#")
    ward.admin.bind(ANN, "beds/7/#")
    ward.admin.grant(ANN, "research")
    ward.admin.add_view("beds/#", "research", pseudonymise_levels=[2])
    uni, reader = Receiver(cleanup).added(ward.admin, reader="uni"), ward.login("uni", reading=["beds/#"])
    ward.command("backup", archive)
    ward.publish("beds/7/pulse", "61")
    reader.message()
    if is_finished:
        ward.admin.erase(ANN)
    else:
        with monkeypatch.context() as patch, pytest.raises(Refused, match="not complete"):  # noqa: PT012
            patch.setattr(Leftovers, "find", fail)
            ward.admin.erase(ANN)
    [erased] = uni.events(1)
    ward.api("POST", "erasures/confirm", {"token": erased["data"]["token"]})
    drained(ward)
    receipts = ward.api("GET", "erasures")

    _, ward = restored(ward, archive, cleanup)
    eventually(lambda: not ward.files_holding(ANN))
    drained(ward)
    assert uni.events(1) == [erased]
    assert ward.api("GET", "erasures") == receipts
    entries = [one["details"] for one in ward.api("GET", "audit/log") if one["kind"] == "subject.erased"]
    assert [one["reference"] for one in entries if "reference" in one] == [erased["data"]["reference"]]


def test_a_repeated_erasure_clears_the_notices_that_the_backup_had_queued(cleanup, tmp_path, archive):
    ward = ClosedWard.started(cleanup, data=tmp_path / "data").with_purposes()
    ward.user("uni", subscribe=["#"], purposes=["research"], default_purpose="research")
    ward.template("phones/{subject}/#")
    ward.admin.grant(ANN, "research")
    ward.login("uni", reading=["veilmq/notices/uni"], client_id="away", persistent=True).disconnect()
    reader = ward.login("uni", reading=["phones/#", "veilmq/notices/uni"])
    ward.publish(f"phones/{ANN}/steps", "1")
    reader.message()
    ward.admin.withdraw(ANN, "research")
    assert ANN in str(reader.expect(Publish).payload)
    ward.command("backup", archive)
    ward.admin.erase(ANN)

    _, ward = restored(ward, archive, cleanup)
    eventually(lambda: not ward.files_holding(ANN))


def test_subjects_left_stricter_are_audited_told_and_counted(cleanup, tmp_path, archive):
    ward = Ward.started(cleanup, data=tmp_path / "data")
    admin = ward.admin
    admin.withdraw("doris", "research", new_purpose=True)
    admin.restrict("lena")
    admin.grant("ida", "research", until=in_seconds(3600))
    admin.grant("same", "research")
    ward.command("backup", archive)
    admin.unrestrict("lena")
    for name in "doris", "ida", "nils":
        admin.grant(name, "research", until=in_seconds(7200))
    admin.restrict("bob")
    admin.add_notice("research", "New")
    everyone = Receiver(cleanup).added(admin)

    printed, ward = restored(ward, archive, cleanup)
    assert "restricted again: 4." in printed
    assert all(one in printed for one in ("notices: 1", "restrictions: 1"))
    assert "issuers" not in printed
    told = {one["data"]["subject"]: one["type"] for one in everyone.events(4)}
    assert told == {
        "lena": "subject.restricted",
        "doris": "consent.withdrawn",
        "ida": "consent.expired",
        "nils": "consent.expired",
    }
    for name, kind in told.items():
        last = max(
            [one for one in ward.api("GET", "audit/log", subject=name) if one["kind"] != "subject.viewed"],
            key=lambda one: one["number"],
        )
        assert last["details"]["by"] == ":restore"
        acts = ["consent." + one["act"] for one in last["details"].get("acts", [])]
        assert (acts or [last["kind"]]) == [kind]
    assert ward.is_intact()


def test_a_drill_names_the_webhooks_and_can_leave_them_out(cleanup, tmp_path, archive):
    ward = Ward.started(cleanup, data=tmp_path / "data")
    Receiver(cleanup, 503).added(ward.admin)
    ward.admin.restrict(ANN)
    ward.command("backup", archive)
    ward.stop()
    ward.data = tmp_path / "drill"
    printed = ward.command("restore", archive)
    assert "webhooks at 127.0.0.1." in printed
    assert "--replace --without-webhooks" in printed
    assert "hush" not in printed
    assert "webhooks at" not in ward.command("restore", archive, "--replace", "--without-webhooks")
    drill = Ward.started(cleanup, data=ward.data)
    assert drill.admin.webhooks() == []
    assert "webhook.removed" in drill.audited()
