"""A message's stamp counts against the limits in bytes."""

import pytest

from tests.support.world import World
from veilmq.broker import journal as j
from veilmq.broker.recovery import recover
from veilmq.journal import compaction, segments
from veilmq.policy.wire.stamps import read_stamp

LIMIT = 40_000
LONG = ",".join(f"{number:0250}" for number in range(100))
NARROWINGS = {
    "long": LONG,
    "many": ",".join(map(str, range(256))),
    "wide": ",".join(f"{number}{'🔒' * 60}" for number in range(100)),
}


@pytest.fixture(params=[*NARROWINGS, "reserved"])
def publish(request):
    """Publishes one byte, with a stamp of which one fits in the limit and two do not."""

    def publish(world, topic, **options):
        client = world.client()
        if request.param == "reserved":
            assert client.publish(f"!RESERVE/{topic}{{{LONG}}}").reason == 0
        else:
            topic = f"!AIP/{topic}{{{NARROWINGS[request.param]}}}"
        return client.publish(topic, "m", **options).reason

    return publish


def test_stamps_fill_a_queue(publish):
    world = World(limits={"queue_bytes": LIMIT}, queue_overflow="refuse")
    world.broker.dispatcher.queue_filter = None
    world.reader("x/#", persistent=True).disconnect()
    assert [publish(world, topic) for topic in ("x/1", "x/2")] == [0, 0x97]


def test_stamps_fill_the_room_for_retained_messages(publish):
    world = World(limits={"retained_bytes": LIMIT})
    assert [publish(world, topic, retain=True) for topic in ("x/1", "x/2")] == [0, 0x97]


def test_a_message_counts_the_same_after_a_restart(publish, tmp_path):
    before, after = World(), World()
    before.broker.dispatcher.queue_filter = None
    before.reader("x", persistent=True).disconnect()
    publish(before, "x", retain=True, content_type="text")
    segments.write_file(log := tmp_path / "0000000001.log", [segments.encode(before.journal.written)])
    recover(compaction.compact(segments.read([log]), 0), after.broker, read_stamp)
    assert after.broker.queues.budget.memory == before.broker.queues.budget.memory > LIMIT / 2
    assert after.broker.dispatcher.retained.bytes == before.broker.dispatcher.retained.bytes


@pytest.mark.parametrize("will", [False, True])
def test_stamps_and_properties_do_not_swell_a_snapshot_s_frames(will):
    content = j.Content("t", b"m", 1, True, bytes(30_000), "s" * 30_000)
    record = j.SessionSaved("c", 60, None, content) if will else j.Published(content, None, True, [])
    assert max(map(len, compaction.bodies(iter([record] * 100)))) < 1.1 * compaction.FRAME_BYTES
