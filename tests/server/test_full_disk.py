"""A server on a full disk starts, serves what it can, and recovers by itself."""

import json
import resource
import sqlite3
import subprocess
from contextlib import closing, suppress
from functools import partial
from urllib.request import urlopen

import pytest

from tests.geo.test_backend import CIRCLE, HERE
from tests.support.process import VEILMQ, veilmq
from tests.support.site import Site
from tests.support.waiting import DEADLINE, eventually
from veilmq.errors import Unreachable
from veilmq.folder import DataFolder
from veilmq.geo import GeoClient

UNLIMITED = resource.getrlimit(resource.RLIMIT_FSIZE)
FULL = 0, UNLIMITED[1]
ON_A_FULL_DISK = {"preexec_fn": partial(resource.setrlimit, resource.RLIMIT_FSIZE, FULL)}
SESSION = {"client_id": "reader", "persistent": True}

pytestmark = pytest.mark.slow


def set_room(process, limit):
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, limit)


def health(data):
    with urlopen(f"{DataFolder(data).running_server().http}/healthz", timeout=DEADLINE) as answer:
        return json.load(answer)


@pytest.mark.parametrize("stop", ["kill", "terminate"])
def test_a_restart_serves_what_it_can_and_recovers(launch, tmp_path, stop):
    server = launch()
    server.reserve("governed", "ads")
    server.reader("!AP/governed{ads}", **SESSION).disconnect()
    server.publish("governed", "queued")
    getattr(server.process, stop)()
    server.process.wait(DEADLINE)

    config = tmp_path / "veilmq.toml"
    config.write_text(
        'mode = "hybrid"\n[[services]]\nname = "power"\ntopic = "solar"\naction = "subscribe"\n'
    )
    server = launch("--config", config, **ON_A_FULL_DISK)
    site, plain = Site(server), server.reader("plain", qos=0)
    server.publish("plain", "flows", qos=0)
    assert plain.message().payload == b"flows"
    reader = server.client(**SESSION)
    assert reader.connack.session_present
    assert site.api("GET", "status")["mode"] == "hybrid"
    assert health(server.data)["status"] == "degraded"
    assert "problem the audit cannot be written" in veilmq("status", "--data", server.data).stdout
    reader.ping()
    assert not reader.set_aside

    set_room(server.process, UNLIMITED)
    assert reader.message().payload == b"queued"
    assert health(server.data) == {"status": "ok"}
    server.reserve("another", "ads")
    assert veilmq("audit", "verify", "--data", server.data).returncode == 0
    ending = "server.crashed" if stop == "kill" else "server.stopped"
    kinds = eventually(lambda: "service" in str(found := audit_kinds(server.data)) and found)
    assert [one for one in kinds if one.startswith("server.")] == ["server.started", ending, "server.started"]
    assert stored(server.data, "SELECT value FROM variables WHERE name = 'mode'") == ['"hybrid"']


def stored(data, query):
    with closing(sqlite3.connect(data / "veilmq.db")) as connection:
        return [value for (value,) in connection.execute(query)]


def audit_kinds(data):
    return stored(data, "SELECT kind FROM audit_entries ORDER BY number")


def test_a_first_start_says_that_it_needs_room(tmp_path):
    result = veilmq("serve", "--data", tmp_path / "new", "--port", 0, "--http-port", 0, **ON_A_FULL_DISK)
    assert (result.returncode, "needs room on the disk" in result.stderr) == (1, True)


def test_geofences_and_a_log_on_the_full_disk(launch, tmp_path, cleanup, monkeypatch):
    monkeypatch.setenv("VEILMQ_GEO", "true")
    server = launch()
    with GeoClient(server.url, "city") as city:
        city.publish_fence("f", "parking", CIRCLE, "free")
        city.fences()
    server.process.terminate()
    server.process.wait(DEADLINE)

    log = cleanup.enter_context((tmp_path / "log").open("w"))
    words = [*VEILMQ, "serve", "--data", server.data, "--port", "0", "--http-port", "0"]
    process = cleanup.enter_context(subprocess.Popen(words, stdout=log, stderr=log, **ON_A_FULL_DISK))
    cleanup.callback(process.kill)

    def address():
        assert process.poll() is None
        with suppress(Unreachable):
            return DataFolder(server.data).running_server().mqtt

    url = eventually(address)
    assert "geofence backend cannot start yet" in health(server.data)["problems"][-1]
    set_room(process, UNLIMITED)
    eventually(lambda: health(server.data) == {"status": "ok"})
    with GeoClient(url, "car") as car:
        car.subscribe("parking")
        car.publish_position(*HERE)
        assert next(iter(car.notices(timeout=DEADLINE))).content == "free"


def test_a_session_that_resumed_on_a_full_disk_is_stored_when_there_is_room(launch):
    server = launch()
    server.reader("x", **SESSION).disconnect()
    eventually(lambda: stored(server.data, "SELECT expires_at FROM sessions") != [None])
    set_room(server.process, FULL)
    assert server.client(**SESSION).connack.session_present
    set_room(server.process, UNLIMITED)
    eventually(lambda: stored(server.data, "SELECT expires_at FROM sessions") == [None])


def test_a_late_write_does_not_end_the_session_that_came_after_it(launch):
    server = launch()
    reader = server.reader("x", **SESSION)
    set_room(server.process, FULL)
    reader.disconnect(session_expiry=0)
    assert server.operator.publish("!RESERVE/y{ads}").reason == 0x80
    set_room(server.process, UNLIMITED)
    eventually(lambda: server.socket().connect(**SESSION).connack.reason == 0)
    server.process.terminate()
    server.process.wait(DEADLINE)
    assert stored(server.data, "SELECT client_id FROM sessions") == ["reader"]
