"""A message that has outlived its maximum age is not delivered, and leaves the embedded broker's disk."""

import time
from contextlib import closing, suppress

import pytest

from tests.support.mosquitto import Mosquitto
from tests.support.raw import Raw
from tests.support.waiting import eventually
from tests.support.ward import Ward
from veilmq.journal.embedded import EmbeddedBroker
from veilmq.server.age_limit import AgeLimit


def limit(ward, place, max_age):
    ward.admin.add_reservation(f"{place}/#", allow=["care"], max_age=max_age)


def outlive(seconds):
    """A stamp has whole seconds, so a message is certainly too old only from the next one."""
    moment = int(time.time()) + 1 + seconds
    eventually(lambda: time.time() > moment)


def is_gone(ward, text):
    with suppress(FileNotFoundError):  # A rewrite has just replaced the file.
        return not ward.files_holding(text)


@pytest.mark.slow
def test_only_what_is_young_enough_is_delivered(serve):
    ward = Ward(serve()).with_purposes()
    ward.queue_for("care")
    limit(ward, "beds", "1h")
    for place in "short", "lifted", "reserved":
        limit(ward, f"beds/{place}", "2s")
    limit(ward, "beds/short/long", "30d")
    ward.reserve("beds/reserved/#", "care")
    device = ward.device("beds/short/state", "will", retain=True)
    for place in "short", "short/long", "lifted", "reserved", "later", "young":
        ward.publish(f"beds/{place}/pulse", place, retain=True)
    assert len(ward.retained("care")) == 6
    limit(ward, "beds/lifted", None)
    limit(ward, "beds/later", "2s")
    outlive(2)
    ward.die(device)
    assert ward.kept("care") == {"queued": ["will", "young"], "retained": ["will", "young"]}


@pytest.mark.slow
def test_a_retained_message_of_unknown_age_is_withheld(cleanup, tmp_path):
    url = cleanup.enter_context(Mosquitto(tmp_path / "mosquitto", stock=True)).url
    ward = Ward.started(cleanup, data=tmp_path / "data", upstream=url).with_purposes()
    direct = cleanup.enter_context(closing(Raw(int(url.rpartition(":")[2]), 5))).connect("")
    direct.publish("beds/7/pulse", "unstamped", retain=True)
    assert ward.retained("care") == ["unstamped"]
    limit(ward, "beds", "30d")
    assert ward.retained("care") == []


@pytest.mark.slow
@pytest.mark.parametrize("when", ["before", "afterwards", "lifted before a restart"])
def test_old_messages_leave_the_disk(cleanup, tmp_path, when):
    settings = {"data": tmp_path / "data", "limits": {"queue_messages": 20}}
    ward = Ward.started(cleanup, **settings).with_purposes()
    ward.queue_for("care")
    if when != "afterwards":
        limit(ward, "beds/7", "2s")
    ward.publish("beds/8/pulse", "lasting", retain=True)
    ward.publish("beds/7/first", "fleeting, delivered")
    assert len(ward.queued("care")) == 2
    for number in range(30):
        ward.publish(f"beds/7/{number % 2}", "fleeting", retain=True)
    eventually(lambda: list(ward.data.rglob("*.pages")))
    assert not is_gone(ward, "fleeting")
    if when == "afterwards":
        limit(ward, "beds/7", "2s")
    elif when != "before":
        limit(ward, "beds/7", None)
        ward.stop()
        ward = Ward.started(cleanup, **settings)
    eventually(lambda: is_gone(ward, "fleeting"))
    assert ward.kept("care") == {"queued": [], "retained": ["lasting"]}


@pytest.mark.slow
@pytest.mark.parametrize("reason", ["observing", "the clock is in doubt"])
def test_nothing_is_deleted_without_certainty(cleanup, tmp_path, monkeypatch, reason):
    passes, remove = [], AgeLimit._remove_old_messages

    async def counted(self):
        if reason != "observing":
            self._policy.certain_time = lambda: published_at
        await remove(self)
        passes.append(self)

    monkeypatch.setattr(AgeLimit, "_remove_old_messages", counted)
    ward = Ward.started(cleanup, data=tmp_path / "data", observe=reason == "observing").with_purposes()
    published_at = time.time()
    ward.publish("beds/7/pulse", "kept", retain=True)
    outlive(1)
    limit(ward, "beds", "1s")
    eventually(lambda: passes)
    assert ward.retained("care") == ["kept"]


def test_no_pass_runs_until_there_is_a_limit(cleanup, tmp_path, monkeypatch):
    limits_seen, purge = [], EmbeddedBroker.purge

    def watched(self, revise):
        limits_seen.append(revise.__self__._shortest)
        return purge(self, revise)

    monkeypatch.setattr(EmbeddedBroker, "purge", watched)
    ward = Ward.started(cleanup, data=tmp_path / "data")
    limit(ward, "beds", None)
    limit(ward, "beds", "1h")
    assert eventually(lambda: limits_seen) == [3600]
