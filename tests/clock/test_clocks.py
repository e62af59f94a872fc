"""A real server on a system clock that the test sets."""

import time
from contextlib import ExitStack, closing
from datetime import UTC, datetime
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from tests.support.fleet import Fleet
from tests.support.gateway import Gateway
from tests.support.mosquitto import Mosquitto
from tests.support.waiting import eventually
from tests.web.visitor import Visitor
from veilmq.clock import timekeeper
from veilmq.clock.guarded import Sources
from veilmq.errors import StoreError
from veilmq.folder import DataFolder
from veilmq.policy.wire.syntax import TOKEN_PROPERTY
from veilmq.store.postgres import PostgresDatabase
from veilmq.store.tables import clock as stored
from veilmq.timekeeping import DAY

HOUR, AHEAD = 3600, 500 * DAY


class Machine:
    def __init__(self, data):
        self.error = self.passed = 0
        self.data, self.stack = data, ExitStack()

    def system(self):
        return time.time() + self.passed + self.error

    def monotonic(self):
        return time.monotonic() + self.passed

    def date(self, seconds):
        return datetime.fromtimestamp(time.time() + self.passed + seconds, UTC).isoformat(timespec="seconds")

    def start(self, error=0, **settings):
        self.stack.close()
        self.error = error
        gateway = Gateway(self.stack, data=self.data, **settings)
        self.policy = gateway.server.policy
        self.site = Fleet(gateway)
        return self.site

    def step(self, error):
        """Returns once the server has noticed."""
        before, self.error = len(self.jumps()), error
        eventually(lambda: len(self.jumps()) > before)

    def jumps(self):
        log = self.site.api("GET", "audit/log")
        return [one["details"]["clock"] for one in log if one["kind"] == "clock.jumped"]


@pytest.fixture
def machine(tmp_path, monkeypatch):
    machine = Machine(tmp_path / "data")
    monkeypatch.setattr(timekeeper, "SOURCES", Sources(machine.system, machine.monotonic))
    monkeypatch.setattr(timekeeper, "LOOK_SECONDS", 0.02)
    with machine.stack:
        yield machine


def grant(site, subject, until=None, act="granted"):
    site.api("POST", "consents", {"subject": subject, "purpose": "research", "until": until, "act": act})


def readable(site, *subjects):
    reader = site.reader_for("research")
    for one in subjects:
        site.publish(f"fleet/{one}/km", one, qos=1)
    return [one.payload.decode() for one in site.messages(reader)]


def notice(site):
    own = (one for one in site.api("GET", "status")["gateways"] if one["name"].endswith(site.data.name))
    return next(own)["clock"]


@pytest.mark.parametrize("error", [-HOUR, -1_700_000_000])
def test_a_consent_that_has_ended_stays_ended(machine, error):
    site = machine.start()
    grant(site, "ann", machine.date(600))
    grant(site, "bob", machine.date(DAY))
    machine.passed += 700
    machine.step(error)
    assert readable(site, "ann", "bob") == ["bob"]
    assert "behind" in notice(site)
    site = machine.start(error)
    assert readable(site, "ann", "bob") == ["bob"]
    machine.passed += DAY
    assert readable(site, "ann", "bob") == []
    machine.step(0)
    assert (machine.jumps(), notice(site)) == (["behind", "corrected"], None)


def test_a_start_far_ahead_destroys_nothing(machine):
    site = machine.start(audit_retention_days=30)
    grant(site, "ann", machine.date(DAY))
    grant(site, "bob")
    grant(site, "eve")
    lasting = {"client_id": "lab", "persistent": True, "properties": {"session_expiry": HOUR}}
    site.reader_for("research", **lasting).close()
    assert readable(site, "ann") == ["ann"]
    before, steady = site.api("GET", "audit/log"), machine.policy.steady_time()

    site = machine.start(AHEAD, audit_retention_days=30)
    assert "skipped 500 days" in notice(site)
    assert readable(site, "ann", "bob") == ["bob"]
    grant(site, "bob", act="withdrawn")
    grant(site, "eve", act="expired")
    machine.start(AHEAD, audit_retention_days=30)
    machine.step(0)

    site = machine.site
    assert 0 < machine.policy.steady_time() - steady < 60
    assert site.client(clean=False, **lasting).connack.session_present
    assert readable(site, "ann", "bob", "eve") == ["ann"]
    assert site.api("GET", "audit/log")[: len(before)] == before
    assert site.api("GET", "audit/verify")["intact"]
    days = {one["period"][:10] for one in site.api("GET", "audit/report", by="day")}
    assert days <= {machine.date(one)[:10] for one in (-60, 0, AHEAD - 60, AHEAD)}
    assert machine.jumps() == ["ahead", "corrected"]


def test_no_count_is_dated_between_the_two_sides_of_a_jump(machine):
    site = machine.start()
    grant(site, "ann")
    for error in AHEAD, 0, -HOUR:
        assert readable(site, "ann") == ["ann"]
        site.api("GET", "audit/report")
        machine.error = error
        eventually(lambda error=error: abs(machine.policy.time_of_day() - time.time() - max(error, 0)) < 5)
    lines = site.api("GET", "audit/report", by="day", subject="ann")
    assert {one["period"][:10] for one in lines} <= {
        machine.date(one)[:10] for one in (-60, 0, AHEAD - 60, AHEAD)
    }


@pytest.mark.slow
def test_tokens_and_revocations_outlast_a_jump(machine):
    site = machine.start()
    site.user("ann", publish=["#"])
    short, kept, revoked = (site.token("ann", lifetime=one) for one in (600, DAY, DAY))
    site.api("POST", "tokens/revoke", {"token": revoked})
    machine.passed += 700

    def valid(*tokens):
        return [machine.site.api("POST", "tokens/inspect", {"token": one})["valid"] for one in tokens]

    for error in AHEAD, AHEAD:
        machine.start(error)
    misdated = machine.site.token("ann", lifetime=600)
    assert valid(kept, misdated) == [False, True]
    for error in 0, -HOUR:
        machine.start(error)
        assert valid(short, kept, revoked, misdated) == [False, True, False, False]


def test_a_handover_during_a_jump_holds_and_later_dates_are_right(machine):
    site = machine.start()
    site.api("PUT", "subjects/bindings", {"subject": "ann", "filter": "bed/7/#", "until": machine.date(DAY)})
    machine.step(AHEAD)
    site.api("PUT", "subjects/bindings", {"subject": "bob", "filter": "bed/7/#"})
    machine.step(0)
    assert [name for name, _ in machine.policy.rules_for("bed/7/pulse").present.subjects] == ["bob"]
    site.api("PUT", "subjects/bindings", {"subject": "eve", "filter": "bed/8/#"})
    [binding] = machine.policy.subjects.bindings.of("eve")
    assert abs(binding.start_time - time.time()) < 60


def test_thinning_goes_on_after_a_jump(machine):
    site = machine.start()
    grant(site, "ann")
    site.view("research", every=60)
    machine.step(AHEAD)
    assert readable(site, "ann") == ["ann"]
    machine.step(0)
    machine.passed += 100
    assert readable(site, "ann") == ["ann"]


def test_an_operator_can_vouch_for_a_clock_that_was_first_seen_wrong(machine):
    machine.start(AHEAD)
    site = machine.start(0)
    assert "500 days behind" in notice(site)
    site.api("POST", "clock/accept")
    eventually(lambda: notice(site) is None)
    grant(site, "ann", machine.date(DAY))
    assert readable(machine.start(), "ann") == ["ann"]


def test_a_reading_that_cannot_be_stored_stops_nothing(machine, monkeypatch):
    def full(*_):
        raise StoreError("database or disk is full")

    machine.start()
    with monkeypatch.context() as disk:
        disk.setattr(stored, "write", full)
        site = machine.start(-HOUR)
        grant(site, "ann")
        assert readable(site, "ann") == ["ann"]
    machine.error = 0
    eventually(lambda: machine.jumps() == ["behind", "corrected"])


def test_links_end_in_their_time_and_stay_revoked(machine):
    def link(lifetime):
        url = machine.site.api("POST", "subjects/link", {"subject": "ann", "lifetime": lifetime})["url"]
        return urlsplit(url).path

    def work(*paths):
        found = []
        for path in paths:
            host = DataFolder(machine.data).running_server().http.removeprefix("http://")
            with closing(HTTPConnection(host)) as connection:
                connection.request("GET", path)
                found.append(connection.getresponse().status < 400)
        return found

    grant(site := machine.start(), "ann")
    revoked = link(DAY)
    machine.step(AHEAD)
    site.api("DELETE", "subjects/link", subject="ann")
    misdated = link(600)
    machine.step(0)
    short, later = link(600), link(DAY)
    assert work(revoked, misdated, short, later) == [False, True, True, True]
    machine.passed += 700
    machine.step(-HOUR)
    assert work(misdated, short, later) == [False, False, True]
    site.api("DELETE", "subjects/link", subject="ann")
    assert work(later) == [False]


def test_a_console_link_from_a_jump_stops_working_and_an_earlier_one_lasts(machine):
    site = machine.start()
    earlier = site.api("POST", "console/link")["url"]
    machine.step(AHEAD)
    misdated = site.api("POST", "console/link")["url"]
    machine.step(0)
    assert Visitor(misdated).get(misdated) != 303
    Visitor(earlier).by_link(earlier)


def test_a_session_keeps_its_grant_through_a_jump(machine):
    site = machine.start()
    site.user("ann", subscribe=["news"])
    paper = {"user": "ann", "form": "paper", "publish": ["meters/7"], "lifetime": DAY}
    shown = {"session_expiry": HOUR, "user_properties": [(TOKEN_PROPERTY, site.token(**paper))]}
    lasting = {"client_id": "meter", "persistent": True}
    site.login("ann", **lasting, properties=shown).close()
    for error, is_allowed in (AHEAD, False), (0, True):
        machine.step(error)
        with closing(site.login("ann", **lasting, clean=False, properties={"session_expiry": HOUR})) as meter:
            assert (meter.publish("meters/7", "1", qos=1).reason < 0x80) == is_allowed


@pytest.mark.slow
def test_gateways_go_by_the_clock_of_their_store(machine, monkeypatch, serve, postgres, cleanup, tmp_path):
    monkeypatch.setattr(PostgresDatabase, "own_time", lambda *_: machine.system())
    monkeypatch.setattr(timekeeper, "SOURCES", Sources(lambda: 0.0, machine.monotonic))
    broker = cleanup.enter_context(Mosquitto(tmp_path / "mosquitto"))
    shared = {"store": postgres.new_database(), "upstream": broker.url, "drain_seconds": 0}
    machine.site = here = Fleet(serve(**shared))
    grant(here, "ann", machine.date(600))
    grant(here, "bob", machine.date(DAY))
    lasting = {"client_id": "lab", "persistent": True, "properties": {"session_expiry": HOUR}}
    here.reader_for("research", **lasting).close()
    machine.passed += 700
    machine.step(AHEAD)
    there = Fleet(serve(**shared))
    assert readable(here, "ann", "bob") == readable(there, "ann", "bob") == []
    assert there.client(clean=False, **lasting).connack.session_present
    for error in 0, -HOUR:
        machine.error = error
        eventually(lambda error=error: [bool(notice(one)) for one in (here, there)] == [bool(error)] * 2)
        assert readable(here, "ann", "bob") == readable(there, "ann", "bob") == ["bob"]
    assert there.api("GET", "audit/verify")["intact"]


@pytest.mark.parametrize("is_remote", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_queue_outlasts_a_jump_that_ends_its_consent(machine, is_remote, cleanup, tmp_path):
    away = {"client_id": "away", "persistent": True}
    settings = {"upstream": cleanup.enter_context(Mosquitto(tmp_path / "broker")).url} if is_remote else {}
    site = machine.start(**settings)
    grant(site, "ann", machine.date(30 * DAY))
    grant(site, "bob")
    site.reader_for("research", **away).disconnect()
    for text in "ann 1", "ann 2", "bob 1":
        site.publish(f"fleet/{text[:3]}/km", text)
    reader = machine.start(AHEAD, **settings).client(**away)
    early = [] if is_remote else [reader.message().payload.decode()]
    reader.ping()
    machine.step(0)
    machine.site.publish("fleet/ann/km", "ann 3")
    expected = ["ann 1", "ann 2", "bob 1", "ann 3"] if is_remote else ["bob 1", "ann 1", "ann 2", "ann 3"]
    assert early + machine.site.received(reader) == expected
