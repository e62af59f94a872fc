"""Everything that depends on the clock, with a clock that the test moves."""

import pytest

from tests.support.raw import texts
from tests.support.world import World
from veilmq.mqtt import packets as p


@pytest.fixture
def world():
    return World()


def test_keep_alive_allows_one_and_a_half_periods_since_the_last_packet(world):
    client, forever = world.client(keep_alive=10), world.client(keep_alive=0)
    world.clock.advance(14)
    client.ping()
    world.clock.advance(14.9)
    assert not client.closed
    world.clock.advance(0.2)
    assert (client.closing_reason(), forever.closed) == (0x8D, False)


def test_a_connection_that_never_completes_its_connect_is_closed(world):
    peer = world.peer()
    world.clock.advance(9)
    peer.send(b"\x10")
    world.clock.advance(1)
    assert (peer.closed, peer.take()) == (True, [])


@pytest.mark.parametrize(("delay", "expiry", "due"), [(5, 60, 5), (60, 5, 5), (5, 0, 0), (0, 60, 0)])
def test_a_will_waits_for_its_delay_or_the_session_s_end(world, delay, expiry, due):
    reader = world.reader("will", qos=0)
    will = p.Publish("will", b"gone", properties={"will_delay": delay, "content_type": "t"})
    world.client(will=will, properties={"session_expiry": expiry}).drop()
    if due:
        world.clock.advance(due - 0.1)
        assert reader.take() == []
    world.clock.advance(0.2)
    assert reader.take() == [p.Publish("will", b"gone", properties={"content_type": "t"})]
    world.clock.advance(100)
    assert reader.take() == []


@pytest.mark.parametrize(("clean", "expected"), [(False, []), (True, ["gone"])])
def test_resuming_cancels_a_delayed_will_and_a_clean_start_sends_it(world, clean, expected):
    reader = world.reader("will")
    world.client("car", will=p.Publish("will", b"gone", properties={"will_delay": 5}), persistent=True).drop()
    world.client("car", persistent=True, clean=clean)
    world.clock.advance(10)
    assert texts(reader.take()) == expected


def test_a_client_can_ask_for_its_will_as_it_leaves(world):
    reader = world.reader("will")
    world.client(will=p.Publish("will", b"gone")).send(p.Disconnect(0x04))
    assert texts(reader.take()) == ["gone"]


@pytest.mark.parametrize(
    ("at_disconnect", "away", "present"),
    [(300, 299, True), (300, 301, False), (5, 6, False), (0, 0, False), (900, 800, True)],
)
def test_session_expiry(world, at_disconnect, away, present):
    world.client("c", persistent=True).disconnect(session_expiry=at_disconnect)
    world.clock.advance(away)
    assert world.client("c", persistent=True).connack.session_present is present


def test_a_session_does_not_expire_under_its_client(world):
    world.reader("x", client_id="c", persistent=True).disconnect()
    reader = world.client("c", persistent=True)
    world.clock.advance(1000)
    world.client().publish("x", "m")
    assert texts(reader.take()) == ["m"]


def test_an_older_client_s_session_never_expires(world):
    world.client("c", 4, persistent=True).disconnect()
    world.clock.advance(1e10)
    assert world.client("c", 4, persistent=True).connack.session_present


def test_message_expiry_counts_down_in_queues_and_retained_messages(world):
    world.reader("x/#", client_id="c", persistent=True).disconnect()
    for seconds in (5, 60):
        world.client().publish(f"x/{seconds}", "m", retain=True, message_expiry=seconds)
    world.clock.advance(10)
    for reader in (world.client("c", persistent=True), world.reader("x/#")):
        assert [(one.topic, one.properties) for one in reader.take()] == [("x/60", {"message_expiry": 50})]
