"""Backlogs move to the disk and back, and lose nothing on the way."""

import errno
import random

import pytest

from tests.support.disk_world import DiskWorld
from tests.support.raw import texts
from veilmq.errors import Refusal, StoreError
from veilmq.journal import disk_budget, pages, segments
from veilmq.journal.disk_budget import ABANDONED_SECONDS
from veilmq.mqtt import packets as p

AWAY = {"client_id": "away", "persistent": True}
FOR_GOOD = {"properties": {"session_expiry": p.NEVER_EXPIRES}}
ONE_AT_A_TIME = {"properties": {"receive_maximum": 1}}


@pytest.fixture
def make_world(tmp_path):
    made = []

    def make(**limits):
        made.append(DiskWorld(tmp_path / str(len(made)), limits={"queue_messages": 20, **limits}))
        return made[-1]

    for number in range(2):
        (tmp_path / str(number)).mkdir()
    yield make
    for world in made:
        world.close()


@pytest.fixture
def world(make_world):
    return make_world()


def numbered(count, text="m", width=0):
    return [f"{text}{number}".ljust(width, ".") for number in range(count)]


def queue(world, topic, payloads, **options):
    assert set(world.publish_all(topic, payloads, **options)) == {0}
    world.settle()


def unless_secret(message):
    return None if message.payload.startswith(b"secret") else message


def backlog_of(world, client_id="away"):
    return world.broker.sessions.by_id[client_id].outbox.backlog


def resume(world, client_id="away", **options):
    return world.drain(world.client(client_id, persistent=True, **options), client_id)


@pytest.mark.parametrize("crashes", [False, True])
def test_a_long_queue_leaves_memory_and_arrives_whole_and_in_order(world, crashes):
    world.reader("x", **AWAY).disconnect()
    queue(world, "x", sent := numbered(2010, width=200))
    if crashes:
        world.crash()
    assert backlog_of(world).messages == 2010
    assert len(backlog_of(world).in_memory()) <= 20
    assert resume(world) == sent
    world.make_room()
    budget = world.broker.queues.budget
    assert (budget.memory, budget.pageable, budget.in_flight, budget.disk) == (0, 0, 0, 0)
    assert pages.files_in(world.folder) == []


def test_a_stuck_reader_with_a_clean_session_loses_nothing_and_keeps_its_order_across_qos(world):
    reader, publisher = world.reader("x", client_id="stuck"), world.client()
    reader.gate.set_congested(True)
    for number, text in enumerate(sent := numbered(100)):
        publisher.publish("x", text, qos=1 if number % 10 else 0)
        world.settle()
    assert backlog_of(world, "stuck").paged
    reader.gate.set_congested(False)
    assert world.drain(reader, "stuck") == sent


def test_a_large_message_for_many_readers_is_stored_once(make_world):
    world = make_world(queue_memory=400_000)
    for number in range(30):
        world.reader("x", client_id=f"r{number}", persistent=True).disconnect()
    queue(world, "x", sent := numbered(3, width=100_000))
    assert 300_000 < world.broker.queues.budget.disk < 330_000
    assert resume(world, "r7") == sent


@pytest.mark.parametrize("leaves", ["unsubscribes", "expires", "expires before a crash"])
def test_a_group_gets_back_what_a_departed_member_had_on_disk(world, leaves):
    world.reader("$share/g/x", **AWAY, properties={"session_expiry": 100}).disconnect()
    queue(world, "x", sent := numbered(100))
    world.reader("$share/g/x", client_id="heir", persistent=True).disconnect()
    if leaves == "unsubscribes":
        leaver = world.client(**AWAY, **ONE_AT_A_TIME)
        first = leaver.receive()
        leaver.unsubscribe("$share/g/x")
        leaver.send(p.Puback(first.packet_id))
        assert world.drain(leaver, "away") == []
        sent.remove(first.payload.decode())
    else:
        if leaves == "expires before a crash":
            world.broker.queues.wake_pager = lambda: None
        world.clock.advance(101)
        world.run(world.embedded.journal.written())
        if leaves == "expires before a crash":
            world.crash()
    world.until(lambda: backlog_of(world, "heir").messages == len(sent))
    assert sorted(resume(world, "heir")) == sorted(sent)


def test_what_cannot_be_paged_out_waits_in_memory_and_then_publishes_are_refused(make_world, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    world = make_world(queue_memory=50_000)
    world.reader("x", **AWAY).disconnect()
    with monkeypatch.context() as patch:
        patch.setattr(pages, "write", full)
        sent = numbered(100, width=1000)
        taken = [text for text in sent if world.publish_all("x", [text]) == [0]]
    assert 20 < len(taken) < 50
    assert "publishers blocked" in world.incidents
    world.settle()
    world.until(lambda: not world.broker.queues.budget.cannot_page)
    queue(world, "x", ["room again"])
    assert resume(world) == [*taken, "room again"]


def test_past_the_disk_budget_forgotten_sessions_end_and_then_publishes_are_refused(make_world):
    world = make_world(queue_disk=250_000)
    for name in ("oldest", "old", "recent"):
        world.reader(name, client_id=name, persistent=True, **FOR_GOOD).disconnect()
        queue(world, name, numbered(63, width=1000))
        world.clock.advance(ABANDONED_SECONDS - 10)
    world.clock.advance(9)
    world.make_room()
    assert world.ended == []

    taken = numbered(63, width=1000)
    for ended, refusal in (["oldest"], None), (["oldest", "old"], None), (["oldest", "old"], "queue_disk"):
        queue(world, "recent", more := numbered(63, "more", 1000))
        taken += more
        world.make_room()
        assert world.ended == ended
        assert (world.broker.queues.budget.disk_refusal or "").endswith(refusal or "")
    bystander = world.reader("other", persistent=True)
    assert (world.publish_all("recent", ["m"]), world.publish_all("other", ["m"])) == ([0x97], [0])
    assert texts(bystander.take()) == ["m"]
    assert resume(world, "recent") == taken
    world.make_room()
    assert world.publish_all("recent", ["m"]) == [0]


def test_the_last_of_the_disk_is_left_to_the_audit_and_ends_no_session(world, monkeypatch):
    world.reader("x", **AWAY, **FOR_GOOD).disconnect()
    queue(world, "x", numbered(50))
    world.clock.advance(2 * ABANDONED_SECONDS)
    monkeypatch.setattr("shutil.disk_usage", lambda _: type("Usage", (), {"total": 1 << 40, "free": 1 << 20}))
    world.make_room()
    assert (world.publish_all("x", ["m"]), world.ended) == ([0x97], [])


@pytest.mark.patches_hot_code
def test_a_nearly_full_disk_is_cleared_of_what_can_no_longer_be_delivered(make_world):
    world = make_world(queue_disk=100_000)
    world.client().publish("!RESERVE/x{billing}")
    world.reader("!AP/x{billing}", **AWAY).disconnect()
    assert set(world.publish_all("x", numbered(100, width=1000))) == {0}
    world.make_room()
    assert world.broker.queues.budget.disk_refusal
    world.broker.dispatcher.queue_filter.withholds = lambda _, __, message, is_long: (
        message.payload[1:2] != b"7"
    )
    world.client().publish("!RESERVE/y{billing}")
    world.make_room()
    assert not world.broker.queues.budget.disk_refusal
    assert backlog_of(world).messages == len(resume(world)) == 11


def test_expired_messages_leave_the_disk(world):
    world.reader("x", **AWAY).disconnect()
    queue(world, "x", numbered(50, "fleeting"), message_expiry=10)
    queue(world, "x", lasting := numbered(50))
    world.clock.advance(11)
    world.make_room()
    assert not any(b"fleeting" in path.read_bytes() for path in pages.files_in(world.folder))
    assert resume(world) == lasting


def test_a_forgotten_session_does_not_leave_a_file_for_each_page_out(world):
    world.reader("x", **AWAY).disconnect()
    for start in range(0, len(sent := numbered(21 * 12)), 21):
        queue(world, "x", sent[start : start + 21])
    assert len(pages.files_in(world.folder)) >= 8
    world.make_room()
    assert len(pages.files_in(world.folder)) == 1
    world.crash()
    assert resume(world) == sent


def test_a_purge_reaches_pages_that_are_queued_and_pages_that_were_delivered(world):
    for name in ("away", "served"):
        world.reader("x", client_id=name, persistent=True).disconnect()
    world.reader("y", client_id="only theirs", persistent=True).disconnect()
    queue(world, "y", numbered(15, "secret"))
    queue(
        world, "x", [text for pair in zip(numbered(50), numbered(50, "secret"), strict=True) for text in pair]
    )
    resume(world, "served"), resume(world, "only theirs")
    purged = world.run(world.embedded.purge(unless_secret))
    world.run(world.embedded.journal.rewrite())
    assert (purged, backlog_of(world).messages) == (50, 50)
    assert b"secret" not in world.bytes_on_disk()
    world.crash()
    assert resume(world) == numbered(50)


def test_a_damaged_page_is_reported_and_the_rest_of_the_queue_arrives(world):
    world.reader("x", **AWAY).disconnect()
    queue(world, "x", numbered(30, "lost"))
    queue(world, "x", later := numbered(30))
    first = pages.files_in(world.folder)[0]
    first.write_bytes(first.read_bytes().replace(b"lost7", b"lost?"))
    assert resume(world) == later
    assert world.incidents == ["message lost"]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: path.unlink(), "is missing"),
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "is damaged"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b"pages\n\x01", b"pages\n\x02")), "newer"),
    ],
)
def test_a_page_file_that_cannot_be_opened_stops_the_start(world, spoil, words):
    world.reader("x", **AWAY).disconnect()
    queue(world, "x", numbered(30))
    spoil(*pages.files_in(world.folder))
    with pytest.raises(StoreError, match=words):
        pages.PageFile.open(pages.path_of(world.folder, 1))


def test_retained_messages_that_a_subscription_is_still_owed_survive_a_crash(world):
    publisher = world.client()
    publisher.send(*(p.Publish(f"x/{n}", b"%d" % n, 1, True, packet_id=n + 1) for n in range(500)))
    world.settle()
    world.reader("x/#", **AWAY, **ONE_AT_A_TIME)
    world.settle()
    world.crash()
    assert set(resume(world)) == {str(number) for number in range(500)}


@pytest.mark.parametrize("seed", range(8))
def test_any_mix_of_readers_crashes_and_tidying_delivers_all_in_order(make_world, seed):
    chance = random.Random(seed)
    world = make_world(
        queue_messages=chance.choice([1, 5, 50]), queue_memory=chance.choice([20_000, 1 << 20])
    )
    filters = {"all": "#", "a": "a", "b": "b"}
    owed, got, readers, sent = {name: [] for name in filters}, {name: [] for name in filters}, {}, 0
    for name, topic_filter in filters.items():
        world.reader(topic_filter, client_id=name, persistent=True).disconnect()
    for _ in range(40):
        action, name = chance.random(), chance.choice(list(filters))
        if action < 0.45:
            topic, count = chance.choice("ab"), chance.randint(1, 40)
            batch = [str(sent + n).ljust(chance.choice([0, 300, 3000])) for n in range(count)]
            assert set(world.publish_all(topic, batch)) == {0}
            sent += count
            for reader in ("all", topic):
                owed[reader] += map(int, batch)
        elif action < 0.75:
            if name not in readers:
                readers[name] = world.client(
                    name, persistent=True, properties={"receive_maximum": chance.choice([1, 30])}
                )
            for _ in range(chance.randint(1, 6)):
                world.turn(0.0005)
                messages = readers[name].take()
                got[name] += (int(one.payload) for one in messages)
                readers[name].send(*(p.Puback(one.packet_id) for one in messages))
        elif action < 0.85 and name in readers:
            readers.pop(name).drop()
        elif action < 0.92:
            world.make_room()
        else:
            world.crash()
            readers.clear()
    for name in filters:
        got[name] += map(int, world.drain(readers.get(name) or world.client(name, persistent=True), name))
        assert list(dict.fromkeys(got[name])) == owed[name]
    world.make_room()
    budget = world.broker.queues.budget
    assert (budget.memory, budget.pageable, budget.in_flight, budget.disk) == (0, 0, 0, 0)


@pytest.mark.parametrize("error", [OSError(errno.EIO, "I/O error"), RuntimeError("can't start new thread")])
def test_a_queue_that_cannot_be_read_for_a_time_arrives_whole(world, monkeypatch, error):
    def fail_once(*_):
        monkeypatch.undo()
        raise error

    world.reader("x", **AWAY).disconnect()
    queue(world, "x", sent := numbered(50))
    monkeypatch.setattr(pages.PageFile, "read", fail_once)
    reader = world.client(**AWAY)
    world.until(lambda: world.incidents or any(task.done() for task in world.embedded._tasks))
    assert world.incidents == ["queue not readable"]
    assert world.drain(reader, "away") == sent


def test_the_disk_budget_outlives_an_error(world, monkeypatch):
    async def fail(_):
        tries.append(None)
        raise RuntimeError("can't start new thread")

    tries = []
    monkeypatch.setattr(disk_budget, "CHECK_SECONDS", 0)
    monkeypatch.setattr(disk_budget.DiskBudget, "make_room", fail)
    task = world.loop.create_task(
        disk_budget.DiskBudget(world.broker, world.embedded.page_store, int, None).keep()
    )
    world.until(lambda: len(tries) > 1 or task.done())
    assert task.cancel()


def test_an_erasure_under_way_keeps_its_messages_from_being_read_back(world):
    world.reader("x", **AWAY).disconnect()
    queue(world, "x", numbered(30, "secret"))
    queue(world, "x", others := numbered(30))
    world.broker.dispatcher.revise = unless_secret
    assert resume(world) == others


def test_a_page_file_stays_until_the_journal_has_stopped_naming_it(world, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    world.reader("x", **AWAY).disconnect()
    queue(world, "x", numbered(30))
    monkeypatch.setattr(segments.Appender, "append", full)
    world.embedded.discard("away")
    with pytest.raises(Refusal):
        world.run(world.embedded.page_store.collect_garbage(1))
    assert pages.files_in(world.folder)


def test_packet_ids_go_on_after_a_restart(world):
    reader = world.reader("x", client_id="away", persistent=True)
    world.publish_all("x", ["1", "2", "3"])
    world.until(lambda: len(reader._packets) == 3)
    reader.send(p.Puback(1), p.Puback(2))
    world.settle()
    world.crash()
    world.publish_all("x", ["4"])
    reader = world.client("away", persistent=True)
    assert [reader.receive().packet_id for _ in range(2)] == [3, 4]
