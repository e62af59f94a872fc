"""What is full makes room by dropping dead messages."""

import pytest

from tests.support.raw import texts
from tests.support.world import World
from veilmq.broker.messages import StoredMessage
from veilmq.broker.retained import PURGE_INTERVAL
from veilmq.errors import Refusal
from veilmq.mqtt import packets as p

SESSION = {"client_id": "c", "persistent": True}
FULL = Refusal(0x97, "the disk is full")


@pytest.fixture
def looked_at(monkeypatch):
    stored_messages, is_dead = [], StoredMessage.is_dead
    monkeypatch.setattr(
        StoredMessage, "is_dead", lambda self, now: stored_messages.append(self) or is_dead(self, now)
    )
    return stored_messages


@pytest.fixture
def world():
    return World(limits={"queue_messages": 3, "retained_messages": 3}, queue_overflow="refuse")


def refuse_only_the_first(world):
    """The disk fails one commit, while a later message waits for the next."""
    journal = world.journal
    refused = journal.waiting.pop(0)
    refused(FULL)
    journal.slow = False
    journal.finish()


@pytest.mark.patches_hot_code
def test_each_expiry_makes_room_for_a_retained_message_and_nothing_is_walked_between_them(world, looked_at):
    publisher = world.client()
    publisher.publish("x/1", "lasting", retain=True)
    publisher.publish("x/2", "late", retain=True, message_expiry=10 * PURGE_INTERVAL)
    publisher.publish("x/3", "early", retain=True, message_expiry=5 * PURGE_INTERVAL)
    for text in ("first", "second"):
        world.clock.advance(2 * PURGE_INTERVAL)
        publisher.publish("x/4", "no room", retain=True)
        assert looked_at == []
        world.clock.advance(3 * PURGE_INTERVAL + 1)
        publisher.publish(f"x/{text}", text, retain=True)
        looked_at.clear()
    assert sorted(texts(world.reader("x/#").take())) == ["first", "lasting", "second"]


@pytest.mark.patches_hot_code
def test_expiry_makes_room_in_a_full_queue_which_is_walked_once_a_second_at_most(world, looked_at):
    world.reader("x", **SESSION).disconnect()
    publisher = world.client()
    for text, expiry in ("a", 100), ("expires", 5), ("b", 100):
        publisher.publish("x", text, message_expiry=expiry)
    assert [publisher.publish("x", "no room").reason for _ in range(5)] == [0x97] * 5
    assert len(looked_at) == 3
    world.clock.advance(6)
    assert publisher.publish("x", "c").reason == 0
    assert texts(world.client(**SESSION).take()) == ["a", "b", "c"]


def test_refused_messages_do_not_pile_up_in_a_queue(world):
    world.reader("x", **SESSION).disconnect()
    world.journal.failure, publisher = FULL, world.client()
    assert [publisher.publish("x", "m").reason for _ in range(2)] == [0x97] * 2
    assert world.broker.queues.budget.memory == 0


def test_a_refused_message_in_the_middle_of_a_queue_makes_room(world):
    world.reader("x", **SESSION).disconnect()
    publisher = world.client()
    publisher.publish("x", "a")
    world.journal.slow = True
    publisher.send(p.Publish("x", b"refused", 1, packet_id=8), p.Publish("x", b"b", 1, packet_id=9))
    refuse_only_the_first(world)
    publisher.take()
    publisher.publish("x", "c")
    assert texts(world.client(**SESSION).take()) == ["a", "b", "c"]


def test_a_refused_message_that_went_to_another_member_meanwhile_makes_room(world):
    world.reader("$share/g/x", "y", **SESSION).disconnect()
    leaver, publisher = world.reader("$share/g/x"), world.client()
    publisher.publish("y", "a")
    world.journal.slow = True
    publisher.send(p.Publish("x", b"refused", 1, True, packet_id=8))
    leaver.drop()
    publisher.send(p.Publish("y", b"b", 1, packet_id=9))
    assert world.broker.sessions.by_id["c"].outbox.backlog.messages == 3
    refuse_only_the_first(world)
    publisher.take()
    publisher.publish("y", "c")
    assert texts(world.client(**SESSION).take()) == ["a", "b", "c"]


def test_many_expired_retained_messages_go_in_turns(looked_at):
    world = World(limits={"retained_messages": 3000})
    publisher, retained = world.client(), world.broker.dispatcher.retained
    fleeting = {"retain": True, "properties": {"message_expiry": 1}}
    publisher.send(*(p.Publish(f"x/{number}", b"m", **fleeting) for number in range(3000)))
    world.clock.advance(2)
    retained.check_room(StoredMessage.of(p.Publish("y", b"m"), 0), world.clock.now())
    assert len(looked_at) <= 1000
    world.clock.advance()
    assert retained.bytes == 0
