"""Each limit lets through what is just within it, and refuses the rest by name."""

import pytest

from tests.support.raw import texts
from tests.support.world import World
from veilmq.mqtt import packets as p


@pytest.mark.parametrize(
    ("limit", "within", "beyond"),
    [
        ({"topic_length": 8}, "ü" * 4, "ü" * 4 + "x"),
        ({"topic_depth": 3}, "a/b/c", "///"),
        ({"purposes_per_command": 2}, "!AIP/x{a,b}", "!AIP/x{a,b,c}"),
        ({"reservations": 1}, "!RESERVE/x{a}", "!RESERVE/y{a}"),
        ({"presubscriptions": 1}, "!PBAC/PRESUB/c/x{a}", "!PBAC/PRESUB/c/y{a}"),
        ({"retained_messages": 1}, "x", "y"),
    ],
)
def test_limits_on_publishing(limit, within, beyond):
    client = World(limits=limit).client()
    assert [client.publish(within, "m", retain=True).reason for _ in range(2)] == [0, 0]
    assert (
        f"limits.{next(iter(limit))}" in client.publish(beyond, "m", retain=True).properties["reason_string"]
    )


def test_limits_on_subscribing():
    client = World(limits={"subscriptions": 2, "topic_depth": 2}).client()
    assert client.subscribe("a", "x/y/z", "b", "c", "a") == [1, 0x8F, 1, 0x97, 1]
    client.send(p.Unsubscribe(1, ["a"] * 10_001))
    assert client.closing_reason() == 0x97


@pytest.mark.parametrize("limit", [{"queue_messages": 2}, {"queue_bytes": 3000}])
def test_a_stuck_reader_alone_loses_its_oldest_messages_at_qos_0(limit):
    world = World(limits=limit)
    present, stuck, publisher = world.reader("x", qos=0), world.reader("x", qos=0), world.client()
    stuck.gate.set_congested(True)
    assert [publisher.publish("x", letter * 1000).reason for letter in "abc"] == [0, 0, 0]
    assert len(present.take()) == 3
    stuck.gate.set_congested(False)
    assert [text[0] for text in texts(stuck.take())] == ["b", "c"]
    assert world.incidents == ["message dropped"]


def test_expired_messages_make_room():
    world = World(limits={"queue_messages": 1, "retained_messages": 1}, queue_overflow="refuse")
    world.reader("#", client_id="away", persistent=True).disconnect()
    world.client().publish("x", "old", retain=True, message_expiry=1)
    world.clock.advance(2)
    assert world.client().publish("y", "new", retain=True).reason == 0
    assert texts(world.client("away", persistent=True).take()) == ["new"]


def test_a_flood_of_refusals_is_summed_up_in_the_log(launch):
    server = launch()
    for _ in range(200):
        server.operator.publish("!RESERVE/refused")
    server.process.terminate()
    server.process.wait()
    assert server.log().count("\n") == 6
    assert "195 more (200 in all)" in server.log()


def test_retained_bytes_are_limited_but_a_message_can_always_be_cleared():
    client = World(limits={"retained_bytes": 2000}).client()
    steps = [("a", 1000), ("b", 1000), ("a", 1500), ("a", 0), ("b", 1000)]
    assert [client.publish(topic, "x" * size, retain=True).reason for topic, size in steps] == [
        0,
        0x97,
        0,
        0,
        0,
    ]


def test_by_a_setting_a_full_queue_refuses_the_publish_for_everyone():
    world = World(limits={"queue_messages": 1}, queue_overflow="refuse")
    present = world.reader("x", qos=0)
    world.reader("x", client_id="away", persistent=True).disconnect()
    assert [world.client().publish("x", text).reason for text in "ab"] == [0, 0x97]
    assert texts(present.take()) == ["a"]


def test_persistent_sessions_are_limited():
    world = World(limits={"sessions": 1})
    world.client("a", persistent=True).disconnect()
    attempts = [("b", True), ("b", False), ("a", True)]
    assert [world.client(name, persistent=kept).connack.reason for name, kept in attempts] == [0x97, 0, 0]


def test_a_passing_session_cannot_be_made_persistent_past_the_limit():
    world = World(limits={"sessions": 1})
    world.client("a", persistent=True).disconnect()
    world.client("b")
    assert world.client("b", persistent=True).connack.reason == 0x97


def test_the_publish_rate_is_limited():
    world = World(limits={"publish_rate": 10})
    client = world.client()
    for _ in range(5):
        client.send(*[p.Publish("x")] * 10)
        world.clock.advance(1)
    assert not client.closed
    client.send(*[p.Publish("x")] * 21)
    assert client.closing_reason() == 0x96
