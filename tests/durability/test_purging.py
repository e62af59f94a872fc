"""What is full makes room by dropping dead messages, and looks for them only if there may be some."""

import pytest

from tests.support.raw import texts
from tests.support.world import World
from veilmq.broker.parcels import Parcel
from veilmq.broker.retained import PURGE_INTERVAL
from veilmq.mqtt import packets as p
from veilmq.mqtt.codes import Refusal

SESSION = {"client_id": "c", "persistent": True}
FULL = Refusal(0x97, "the disk is full")


@pytest.fixture
def looked_at(monkeypatch):
    parcels, is_dead = [], Parcel.is_dead
    monkeypatch.setattr(Parcel, "is_dead", lambda self, now: parcels.append(self) or is_dead(self, now))
    return parcels


@pytest.fixture
def world():
    return World(limits={"queue_messages": 3, "retained_messages": 3})


def refuse_only_the_first(world):
    """The disk fails one commit, while a later message waits for the next."""
    journal = world.journal
    refused = journal.waiting.pop(0)
    refused(FULL)
    journal.slow = False
    journal.finish()


@pytest.mark.parametrize("retain", [False, True], ids=["queue", "retained"])
def test_each_expiry_makes_room_and_nothing_is_walked_between_them(world, looked_at, retain):
    if not retain:
        world.reader("x/#", **SESSION).disconnect()
    publisher = world.client()
    publisher.publish("x/1", "lasting", retain=retain)
    publisher.publish("x/2", "late", retain=retain, message_expiry=10 * PURGE_INTERVAL)
    publisher.publish("x/3", "early", retain=retain, message_expiry=5 * PURGE_INTERVAL)
    for text in ("first", "second"):
        world.clock.advance(2 * PURGE_INTERVAL)
        publisher.publish("x/4", "no room", retain=retain)
        assert looked_at == []
        world.clock.advance(3 * PURGE_INTERVAL + 1)
        publisher.publish(f"x/{text}", text, retain=retain)
        looked_at.clear()
    reader = world.reader("x/#") if retain else world.client(**SESSION)
    assert sorted(texts(reader.take())) == ["first", "lasting", "second"]


def test_a_failing_disk_does_not_make_a_full_queue_worth_walking(world, looked_at):
    world.reader("x", **SESSION).disconnect()
    publisher = world.client()
    for failure in (None, None, FULL, None, FULL, FULL):
        world.journal.failure = failure
        publisher.publish("x", "m")
        world.clock.advance(2)
    assert looked_at == []


def test_a_refused_message_in_the_middle_of_a_queue_makes_room(world, looked_at):
    world.reader("x", **SESSION).disconnect()
    publisher = world.client()
    publisher.publish("x", "a")
    world.journal.slow = True
    publisher.send(p.Publish("x", b"refused", 1, packet_id=8), p.Publish("x", b"b", 1, packet_id=9))
    refuse_only_the_first(world)
    publisher.take()
    publisher.publish("x", "c")
    looked_at.clear()
    world.clock.advance(2)
    publisher.publish("x", "no room")
    assert looked_at == []
    assert texts(world.client(**SESSION).take()) == ["a", "b", "c"]


def test_a_refused_message_that_went_to_another_member_meanwhile_makes_room(world):
    world.reader("$share/g/x", "y", **SESSION).disconnect()
    leaver, publisher = world.reader("$share/g/x"), world.client()
    publisher.publish("y", "a")
    world.journal.slow = True
    publisher.send(p.Publish("x", b"refused", 1, True, packet_id=8))
    leaver.drop()
    publisher.send(p.Publish("y", b"b", 1, packet_id=9))
    assert len(world.broker.sessions.by_id["c"].outbox.backlog.queue) == 3
    refuse_only_the_first(world)
    publisher.take()
    publisher.publish("y", "c")
    assert texts(world.client(**SESSION).take()) == ["a", "b", "c"]
