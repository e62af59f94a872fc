"""A process that stands still, or a store that is busy, has not failed."""

import signal
import sys
import time
from threading import Event

import pytest

from tests.support import process
from tests.support.fleet import Fleet
from tests.support.raw import texts
from tests.support.waiting import DEADLINE, eventually
from tests.support.world import World
from veilmq.audit import service
from veilmq.audit.writer import AuditWriter
from veilmq.mqtt import packets as p

TIMEOUT = 0.3


def pause(world, seconds):
    """The overdue timers fire late, and before any socket is read."""
    world.clock.time += seconds
    for timer in world.clock.timers:
        timer.due = max(timer.due, world.clock.time)
    world.clock.advance()


@pytest.mark.parametrize("seconds", [15.001, 32, 3600])
def test_keep_alive_counts_what_came_during_a_pause(seconds):
    world = World()
    alive, dead = world.client(keep_alive=10), world.client(keep_alive=10)
    pause(world, seconds)
    world.clock.advance(0.1)
    alive.ping()
    world.clock.advance(14.95)
    assert (alive.closed, dead.closing_reason()) == (False, 0x8D)


def test_a_connect_that_came_during_a_pause_is_in_time():
    world = World()
    peer = world.peer()
    pause(world, 32)
    assert peer.connect("late").connack.reason == 0


def test_the_last_packets_of_a_lost_connection_outlast_a_pause():
    world = World()
    reader, leaving = world.reader("x"), world.client()
    world.store.slow = True
    leaving.send(p.Publish("!RESERVE/y{ads}", b""), p.Publish("x", b"last"))
    leaving.drop()
    pause(world, 32)
    world.store.finish()
    assert texts(reader.take()) == ["last"]


@pytest.mark.slow
def test_a_paused_process_keeps_its_reader_and_its_audit(launch, monkeypatch):
    script = "import veilmq.audit.service as a; a.TIMEOUT, a.WRITE_SECONDS = 1, 0.1; import veilmq.__main__"
    monkeypatch.setattr(process, "VEILMQ", [sys.executable, "-c", script])
    server = launch()
    server.reserve("x", "ads")
    reader = server.reader("!AP/x{ads}", keep_alive=1, properties={"receive_maximum": 1})
    for text in "abc":
        server.publish("x", text)
    server.process.send_signal(signal.SIGSTOP)
    first = reader.message()
    time.sleep(1.6)  # This is the pause itself, which outlasts the keep-alive.
    server.process.send_signal(signal.SIGCONT)
    assert texts([first, *server.messages(reader)]) == ["a", "b", "c"]
    assert "audit" not in server.log()


@pytest.fixture
def impatient(serve, monkeypatch):
    monkeypatch.setattr(service, "TIMEOUT", TIMEOUT)
    monkeypatch.setattr(service, "WRITE_SECONDS", 0.05)
    fleet = Fleet(serve())
    fleet.admin.grant("ann", "ads")
    return fleet


def test_counts_that_wait_behind_a_long_change_stop_nothing(impatient, monkeypatch):
    reader, policy = impatient.reader_for("ads"), impatient.server.server.policy
    record, flags = AuditWriter.record_changes, set()

    def record_slowly(*arguments):
        impatient.publish("fleet/ann/km", "meanwhile")
        end = time.thread_time() + 2 * TIMEOUT
        while time.thread_time() < end:
            flags.add(policy.unrecorded)
        record(*arguments)

    monkeypatch.setattr(AuditWriter, "record_changes", record_slowly)
    impatient.admin.grant("bob", "ads")
    assert (flags, impatient.received(reader)) == ({False}, ["meanwhile"])


def test_a_write_that_hangs_stops_governed_deliveries_until_it_ends(impatient, monkeypatch):
    reader, policy = impatient.reader_for("ads"), impatient.server.server.policy
    record, disk_answers = AuditWriter.record_counts, Event()

    def hang(*arguments, **named):
        disk_answers.wait(2 * DEADLINE)
        record(*arguments, **named)

    monkeypatch.setattr(AuditWriter, "record_counts", hang)
    impatient.received(reader)
    eventually(lambda: policy.unrecorded)
    assert "governed messages wait" in impatient.api("GET", "status")["problems"][0]
    disk_answers.set()
    eventually(lambda: not policy.unrecorded)
