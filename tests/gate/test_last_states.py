"""`--every` holds the last state of a topic back until its period ends."""

import random
import weakref

import pytest

from tests.gate.test_holding import add_view, counts, drain
from tests.support.raw import texts
from tests.support.world import World
from veilmq.gate.outbound import held
from veilmq.policy.views.downsampling import Downsampler

FILTER = "!AP/x/HASH{a}"


class Room:
    """A publisher, and a persistent reader that may have one message every 10 seconds."""

    def __init__(self, qos=1, window=100):
        self.world, self.window = World(), window
        add_view(self.world, every=10)
        self.publisher = self.world.client()
        self.connect().subscribe(FILTER, qos=qos)
        self.qos = qos

    def connect(self):
        properties = {"receive_maximum": self.window, "session_expiry": 3600}
        self.reader = self.world.client("r", persistent=True, properties=properties)
        return self.reader

    def publish(self, *payloads, topic="x/y", **options):
        for payload in payloads:
            self.publisher.publish(topic, payload, **{"qos": self.qos, **options})

    def after(self, seconds):
        self.world.clock.advance(seconds)
        return texts(drain(self.reader))


@pytest.mark.parametrize("qos", [0, 1, 2])
def test_the_last_state_comes_when_the_period_ends_and_starts_the_next(qos):
    room = Room(qos)
    room.publish("1", "2", "3")
    assert [room.after(9.9), room.after(0.2)] == [["1"], ["3"]]
    room.publish("4")
    assert [room.after(9.8), room.after(0.2), room.after(100)] == [[], ["4"], []]
    assert counts(room.world) == {"minimised": 3, "thinned": 1}
    room.reader.drop()
    assert (room.connect().take(), room.world.services.held.bytes) == ([], 0)


@pytest.mark.parametrize("qos", [1, 2])
def test_held_states_take_no_room_in_the_window(qos):
    room = Room(qos, window=1)
    for topic in "abc":
        room.publish(f"{topic}1", f"{topic}2", topic=f"x/{topic}")
    assert room.after(0) == ["a1", "b1", "c1"]
    room.world.clock.advance(11)
    room.publish("d1", topic="x/d")
    packets = room.reader.take()
    assert len(packets) == 1
    room.reader.set_aside.extend(packets)
    assert room.after(0) == ["a2", "b2", "c2", "d1"]


@pytest.mark.parametrize("change", ["prohibition", "unsubscription", "expiry"])
def test_it_is_judged_again_when_it_goes(change):
    room = Room()
    room.publish("1", "2", message_expiry=5 if change == "expiry" else 60)
    assert room.after(1) == ["1"]
    if change == "prohibition":
        room.publish("", topic="!RESERVE/x/HASH{other}")
    elif change == "unsubscription":
        room.reader.unsubscribe(FILTER)
    assert room.after(20) == []
    assert counts(room.world) == {"minimised": 1, "not-allowed" if change == "prohibition" else "thinned": 1}


def test_it_waits_for_the_audit():
    room = Room()
    room.publish("1", "2")
    room.world.policy.unrecorded = True
    assert room.after(20) == ["1"]
    room.world.policy.unrecorded = False
    assert room.after(1) == ["2"]


def test_it_does_not_follow_a_later_message_once_the_view_is_gone():
    room = Room()
    room.publish("1", "2")
    add_view(room.world, keep=("a",))
    room.publish("{}")
    assert room.after(20) == ["1", "{}"]


def test_clearing_a_topic_passes_at_once_and_leaves_no_state():
    room = Room()
    room.publish("1", "2", "", retain=True)
    assert [room.after(0), room.after(1)] == [["1", ""], []]
    room.publish("3", retain=True)
    room.reader.subscribe(FILTER)
    assert [room.after(0), room.after(20)] == [[], ["3"]]


@pytest.mark.parametrize("as_published", [False, True])
def test_each_subscription_gets_a_retained_state_but_no_newer_one_than_the_period_allows(as_published):
    room, seen = Room(), []
    room.reader.unsubscribe(FILTER)
    for second in range(25):
        room.publish(str(second), retain=True)
        room.reader.subscribe(FILTER, retain_as_published=as_published)
        messages = drain(room.reader)
        assert messages[-1].retain
        seen += texts(messages)
        room.reader.unsubscribe(FILTER)
        room.world.clock.advance(1)
    assert sorted(set(seen), key=int) == ["0", "10", "20"]
    room.reader.subscribe(FILTER, retain_as_published=as_published)
    assert [room.after(0), room.after(6)] == [["20"], ["24"]]


@pytest.mark.parametrize("window", [1, 100])
def test_a_backlog_is_thinned_as_the_live_stream_was_and_ends_on_the_last_state(window):
    for seed in range(10):
        live, offline, chance, expected = Room(), Room(window=window), random.Random(seed), []
        offline.reader.drop()
        for number in range(40):
            pause = chance.choice([0.7, 0.7, 3.1, 25.3])
            for room in (live, offline):
                room.publish(str(number))
            expected += live.after(pause)
            offline.world.clock.advance(pause)
        expected += live.after(100)
        offline.world.clock.advance(100)
        offline.connect()
        assert offline.after(5) + offline.after(5) + offline.after(5) == expected, seed
        assert expected[-1] == "39"
        assert counts(offline.world) == {"minimised": len(expected), "thinned": 40 - len(expected)}


@pytest.mark.parametrize("qos", [0, 1, 2])
def test_it_outlives_a_connection(qos):
    room = Room(qos)
    room.publish("1", "2")
    assert room.after(1) == ["1"]
    room.reader.drop()
    room.connect()
    assert [room.after(1), room.after(10)] == [[], ["2"]]
    assert counts(room.world) == {"minimised": 2}


def test_it_comes_again_until_it_is_acknowledged():
    room = Room()
    room.publish("1", "2")
    assert room.after(1) == ["1"]
    room.world.clock.advance(10)
    assert texts(room.reader.take()) == ["2"]
    room.reader.drop()
    room.connect()
    assert room.after(1) == ["2"]


@pytest.mark.parametrize("qos", [1, 2])
def test_the_embedded_broker_keeps_it_for_a_gateway_that_has_forgotten_all(qos):
    room = Room(qos)
    room.publish("1", "2", "3")
    assert room.after(1) == ["1"]
    room.reader.drop()
    room.world.services.held.__init__()
    room.world.policy.minimiser.downsampler = Downsampler()
    room.connect()
    assert room.after(1) == ["3"]


def test_beyond_the_memory_limit_a_message_is_only_thinned(monkeypatch):
    monkeypatch.setattr(held, "MAX_SESSION_BYTES", 2000)
    room = Room()
    for topic in "ab":
        room.publish(f"{topic}1", f"{topic}2", topic=f"x/{topic}")
    assert [room.after(0), room.after(20)] == [["a1", "b1"], ["a2"]]
    assert (room.world.incidents, counts(room.world)["thinned"]) == (["last state not kept"], 1)


def test_a_period_goes_by_the_steady_clock():
    room = Room()
    room.world.policy.time_of_day = lambda: room.world.clock.now() + 500 * 86_400
    room.publish("1")
    room.world.policy.time_of_day = room.world.clock.now
    room.publish("2")
    assert [room.after(0), room.after(11)] == [["1"], ["2"]]


@pytest.mark.patches_hot_code
def test_a_session_does_not_keep_the_connection_that_left_a_state_unacknowledged():
    room = Room()
    room.publish("1", "2")
    assert room.after(1) == ["1"]
    room.world.clock.advance(10)
    assert texts(room.reader.take()) == ["2"]
    last_states = weakref.ref(room.reader.gate._parts.deliveries._last_states)
    room.reader.drop()
    room.reader.gate = None
    room.world.clock.advance()
    assert last_states() is None
