"""A purge that rewrites messages keeps their order, and keeps the budgets right."""

from contextlib import closing
from dataclasses import replace

import pytest

from tests.journal.test_paging import AWAY, backlog_of, numbered, queue, resume
from tests.support.disk_world import DiskWorld
from veilmq.broker.messages import StoredMessage
from veilmq.policy.wire.stamps import read_stamp


@pytest.fixture
def world(tmp_path):
    with closing(DiskWorld(tmp_path, limits={"queue_messages": 20})) as made:
        yield made


def without_secret(message):
    left = message.payload.replace(b"secret", b"")
    return message if left == message.payload else replace(message, payload=left) if left else None


@pytest.mark.parametrize("crashes", [False, True])
def test_copies_in_flight_in_memory_and_in_pages_are_rewritten_in_place(world, crashes):
    world.reader("x", client_id="other", persistent=True).disconnect()
    reader = world.reader("x", **AWAY, properties={"receive_maximum": 3})
    sent = [one for text in numbered(40) for one in (text + "secret" * 400, "secret", text)]
    queue(world, "x", sent[:3])
    reader.drop()
    queue(world, "x", sent[3:-6])
    world.until(lambda: backlog_of(world).paged)
    queue(world, "x", sent[-6:])
    outbox = world.broker.sessions.by_id["away"].outbox
    assert all([outbox.in_flight, outbox.backlog.in_memory()])

    assert world.run(world.embedded.purge(without_secret)) == 160
    world.run(world.embedded.journal.rewrite())
    assert b"secret" not in world.bytes_on_disk()
    if crashes:
        world.crash()
    paged = backlog_of(world).paged
    records = world.run(world.embedded.page_store.read(paged.queue, paged.first, paged.last, 1 << 20))
    sizes = [StoredMessage.read(one, read_stamp).size for one in records]
    assert (paged.messages, paged.bytes) == (len(sizes), sum(sizes))
    left = [text for text in numbered(40) for _ in range(2)]
    assert (resume(world), resume(world, "other")) == (left, left)
    world.make_room()
    budget = world.broker.queues.budget
    assert (budget.memory, budget.pageable, budget.in_flight, budget.disk) == (0, 0, 0, 0)
