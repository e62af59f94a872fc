"""What the queues may hold in memory, and how they share the event loop."""

import pytest

from tests.gate.test_holding import break_decision, drain
from tests.support.raw import texts
from tests.support.world import World
from veilmq.broker import budget
from veilmq.broker.budget import MAX_IN_FLIGHT_BYTES_WHEN_SHORT
from veilmq.broker.retained import REPLAY_STEPS
from veilmq.mqtt import packets as p
from veilmq.policy import verdicts
from veilmq.policy.consent.subject_changes import PutTemplate
from veilmq.policy.history import TemplateRule

AWAY = {"client_id": "away", "persistent": True}


def backlog_of(world, client_id="away"):
    return world.broker.sessions.by_id[client_id].outbox.backlog


def stuck_reader(world, topic, **options):
    reader = world.reader(topic, qos=0, **options)
    reader.gate.set_congested(True)
    return reader


def test_past_the_memory_budget_the_longest_qos_0_backlog_loses_its_oldest():
    world = World(limits={"queue_memory": 100_000})
    short, long, publisher = stuck_reader(world, "short"), stuck_reader(world, "long"), world.client()
    world.reader("kept", **AWAY).disconnect()
    for topic, count, qos in ("kept", 5, 1), ("short", 10, 0), ("long", 200, 0):
        for number in range(count):
            publisher.publish(topic, f"{number:<1000}", qos=qos)
            assert world.broker.queues.budget.memory <= 100_000
    for reader in short, long:
        reader.gate.set_congested(False)
    assert list(map(int, texts(short.take()))) == list(range(10))
    assert list(map(int, texts(long.take())))[-40:] == list(range(160, 200))
    assert len(world.client(**AWAY).take()) == 5
    assert set(world.incidents) == {"message dropped"}


@pytest.mark.parametrize("persistent", [False, True])
def test_a_stuck_reader_s_memory_is_given_back_when_it_leaves(persistent):
    world = World()
    reader = stuck_reader(world, "x", persistent=persistent)
    world.client().send(*[p.Publish("x", b"m")] * 2500)
    assert world.broker.queues.budget.memory > 0
    reader.gate.close()
    world.clock.advance()
    assert world.broker.queues.budget.memory == 0


def test_readers_that_never_acknowledge_cannot_fill_the_memory():
    world = World(limits={"queue_memory": 400_000})
    readers, publisher = [world.reader("x") for _ in range(2)], world.client()
    for _ in range(500):
        publisher.publish("x", "." * 1000)
    late = world.reader("y")
    for _ in range(500):
        publisher.publish("y", "." * 1000)
    assert world.broker.queues.budget.in_flight < 200_000 + 2 * MAX_IN_FLIGHT_BYTES_WHEN_SHORT
    for reader in (*readers, late):
        count = 0
        while messages := reader.take():
            count += len(messages)
            reader.send(*(p.Puback(one.packet_id) for one in messages))
        assert count == 500


@pytest.mark.parametrize("subscription", ["!AP/x/#{marketing}", "x/#"], ids=["declared", "no purpose"])
def test_what_a_reader_can_never_have_takes_no_room_and_is_counted(subscription):
    world = World(limits={"queue_messages": 10}, queue_overflow="refuse")
    publisher = world.client()
    publisher.publish("!RESERVE/x/closed{billing}")
    world.reader(subscription, **AWAY).disconnect()
    assert {publisher.publish("x/closed", "forbidden").reason for _ in range(100)} == {0}
    assert (backlog_of(world).messages, sum(world.services.tally.take().values())) == (0, 100)
    publisher.publish("x/open", "permitted")
    assert texts(world.client(**AWAY).take()) == ["permitted"]


def test_a_short_queue_keeps_what_a_retraction_could_release_and_a_long_one_only_what_a_grant_could():
    world = World(limits={"queue_messages": 50})
    world.store.commit(PutTemplate(TemplateRule("x/{subject}")), lambda _: None)
    world.reader("!AP/x/#{research}", **AWAY).disconnect()
    publisher = world.client()
    for _ in range(100):
        publisher.publish("x/ann", "no consent")
    world.client(will=p.Publish("x/ann", b"will", 1)).drop()
    kept = [copy.stored.message.payload for copy in backlog_of(world).in_memory()]
    assert kept == [b"no consent"] * 5 + [b"will"]


def test_a_copy_is_queued_if_one_of_its_subscriptions_may_have_it():
    world = World()
    world.client().publish("!RESERVE/x/1{billing}")
    world.reader("!AP/x/#{marketing}", "!AP/x/1{billing}", **AWAY).disconnect()
    world.client().publish("x/1", "m")
    assert texts(world.client(**AWAY).take()) == ["m"]


def test_a_prohibition_that_may_be_lifted_again_is_not_final():
    world = World()
    publisher = world.client()
    publisher.publish("!RESERVE/x{billing}")
    world.reader("!AP/x{billing}", **AWAY).disconnect()
    publisher.publish("x", "m")
    publisher.publish("!RESERVE/x{marketing}")
    [copy] = backlog_of(world).in_memory()
    assert not world.broker.dispatcher.queue_filter.withholds(
        "away", copy.identifiers, copy.stored.message, True
    )
    world.policy.unrecorded = True
    publisher.publish("!RESERVE/x{billing}")
    assert not world.broker.dispatcher.queue_filter.withholds(
        "away", copy.identifiers, copy.stored.message, True
    )
    assert not any(outcome[0] is verdicts.NOT_ALLOWED for outcome in world.services.tally.take())


def test_retained_messages_are_looked_up_in_steps_and_keep_their_place_in_the_queue():
    world = World()
    publisher = world.client()
    publisher.send(*(p.Publish(f"x/{number}", b"old", retain=True) for number in range(1000)))
    reader = stuck_reader(world, "y", client_id="away")
    publisher.publish("y", "before", qos=0)
    reader.subscribe("x/#", qos=0)
    publisher.publish("x/999", "new", qos=0, retain=True)
    publisher.publish("x/0", "live", qos=0)
    assert backlog_of(world).messages == 3
    reader.gate.set_congested(False)
    assert texts(reader.take()) == ["before", *["old"] * 999, "new", "live"]
    stuck_reader(world, "y", client_id="other").subscribe("#", qos=0)
    assert 0 < backlog_of(world, "other").messages <= REPLAY_STEPS


@pytest.mark.patches_hot_code
def test_many_backlogs_together_take_a_short_turn_and_a_reader_that_keeps_up_does_not_wait():
    world, cost = World(), budget.SLICE_SECONDS / 2
    backlogged, healthy = [stuck_reader(world, "x") for _ in range(50)], world.reader("y", persistent=True)
    publisher = world.client()
    publisher.send(*[p.Publish("x", b"m")] * 20)

    def slow_write(_):
        world.clock.time += cost

    for reader in backlogged:
        reader.gate._parts.deliveries._sender._write = slow_write
    started = world.clock.time
    for reader in backlogged:
        reader.gate.set_congested(False)
    turns = [world.clock.time - started]
    while world.broker.queues.budget.memory and len(turns) < 1000:
        timer, started = min(world.clock.timers, key=lambda one: one.due), world.clock.time
        timer.cancel()
        timer.callback()
        turns.append(world.clock.time - started)
        publisher.gate.receive(b"\x32\x07\x00\x01y\x00\x01\x00m")
        healthy.gate.receive(b"\x40\x02" + healthy._packets.popleft().packet_id.to_bytes(2))
    assert sum(turns) == pytest.approx(50 * 20 * cost)
    assert max(turns) < 2 * budget.TURN_SECONDS


@pytest.mark.patches_hot_code
@pytest.mark.parametrize("qos", [1, 2])
def test_an_error_in_the_screen_leaves_the_message_to_its_delivery(qos):
    world = World()
    world.reader("!AP/x{billing}", qos=qos, **AWAY).disconnect()
    publisher = world.client()
    break_decision(world, lambda _: world.clock.now() < until)
    until = world.clock.now() + 1
    assert publisher.publish("x", "m", qos=qos).reason == 0
    assert backlog_of(world).messages == 1


@pytest.mark.parametrize(("qos", "expected"), [(0, ["new"]), (2, ["new", "newer"])])
def test_a_message_that_is_retained_while_a_replay_s_reader_is_away_comes_once(qos, expected):
    world = World()
    publisher = world.client()
    publisher.send(*(p.Publish(f"x/{n}", b"old", 1, True, packet_id=n + 1) for n in range(2 * REPLAY_STEPS)))
    publisher.take()
    world.reader("x/#", qos=2, **AWAY, properties={"receive_maximum": 1}).drop()
    for text in expected:
        publisher.publish(f"x/{2 * REPLAY_STEPS - 1}", text, qos=qos, retain=True)
    assert [text for text in texts(drain(world.client(**AWAY))) if text != "old"] == expected


@pytest.mark.patches_hot_code
def test_shedding_looks_through_many_short_backlogs_once():
    class Counted(dict):
        def __iter__(self):
            looks.append(None)
            return super().__iter__()

    world, looks = World(limits={"queue_memory": 400_000}), []
    queues, publisher = world.broker.queues, world.client()
    queues.with_qos_0 = Counted()
    for _ in range(100):
        stuck_reader(world, "x")
    publisher.publish("x", "." * 300_000, qos=0)
    world.reader("kept", **AWAY).disconnect()
    publisher.publish("kept", "." * 100_000)
    assert (len(looks), queues.budget.memory < 400_000) == (1, True)


def group_with_one_backlog():
    world = World()
    world.reader("$share/g/x", **AWAY).disconnect()
    publisher = world.client()
    for text in "a", "secret":
        publisher.publish("x", text)
    return world, world.reader("$share/g/x")


def test_an_erasure_under_way_keeps_its_messages_from_being_handed_to_a_group():
    world, heir = group_with_one_backlog()
    world.broker.dispatcher.revise = lambda message: None if message.payload == b"secret" else message
    world.broker.discard("away")
    assert texts(heir.take()) == ["a"]


def test_what_is_on_its_way_to_the_disk_is_not_handed_to_the_group_as_well():
    backlog = backlog_of(group_with_one_backlog()[0])
    backlog.is_being_paged = True
    assert backlog.take_back_shared({copy.share for copy in backlog.in_memory()}) == []


def test_a_message_that_the_disk_may_yet_refuse_is_not_paged_out():
    world = World()
    world.reader("x", **AWAY).disconnect()
    publisher = world.client()
    publisher.publish("x", "stored")
    world.journal.slow = True
    publisher.send(p.Publish("x", b"proposed", 1, packet_id=9))
    assert [copy.stored.message.payload for copy in backlog_of(world).to_page_out()] == [b"stored"]


def test_an_ended_session_s_queue_does_not_refer_back_to_its_outbox():
    world = World()
    world.reader("x", **AWAY).disconnect()
    session = world.broker.sessions.by_id["away"]
    world.broker.discard("away")
    assert session.outbox.backlog.on_ready != session.outbox.pump_soon


def test_the_default_memory_budget_is_at_most_a_gibibyte():
    assert World().broker.queues.budget.memory_limit <= 1 << 30
