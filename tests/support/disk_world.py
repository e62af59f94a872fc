"""The world of `world.py` with the embedded broker's real files, on an event loop that the test turns."""

import asyncio
import shutil
from dataclasses import replace

from tests.support.world import World
from veilmq.gate.connections import ConnectionsByPrincipal
from veilmq.gate.outbound.queue_filter import QueueFilter
from veilmq.journal.disk_budget import DiskBudget
from veilmq.journal.embedded import EmbeddedBroker
from veilmq.mqtt import packets as p
from veilmq.sessions.local import SessionRegistry

MOST_TURNS = 200_000


class DiskWorld(World):
    """Time stands still unless the test moves it, and the disk works only while the test waits."""

    def __init__(self, folder, **given):
        super().__init__(**given)
        self.loop, self.folder, self.ended = asyncio.new_event_loop(), folder / "0", []
        self._refuses = given.get("queue_overflow") == "refuse"
        self.run(self._start())

    def run(self, work):
        task = self.loop.create_task(work)
        self.until(task.done)
        return task.result()

    def turn(self, seconds=0.0):
        self.loop.call_soon(self.clock.advance)
        self.loop.run_until_complete(asyncio.sleep(seconds))

    def until(self, condition):
        for _ in range(MOST_TURNS):
            if condition():
                return
            self.turn(0.0001)
        raise AssertionError("it did not happen")

    def settle(self):
        """Returns once all that is due has been paged out, and journaled."""
        self.until(
            lambda: not self.broker.queues.page_out_is_due() and not self.embedded.page_store.writing.locked()
        )
        self.run(self.embedded.journal.written())

    def make_room(self):
        self.settle()
        self.run(
            DiskBudget(
                self.broker, self.embedded.page_store, lambda: self.policy.revision, self._end
            ).make_room()
        )

    def crash(self):
        """Starts again from the files as they are at this moment, with a write perhaps under way."""
        copy = self.folder.with_name(str(int(self.folder.name) + 1))
        shutil.copytree(self.folder, copy)
        self.clock.timers.clear()
        self.run(self.embedded.close())
        self.clock.timers.clear()
        self.folder, earlier = copy, self.services
        sessions = SessionRegistry(earlier.sessions, self.store, earlier.limits, self.clock, self)
        self.services = replace(earlier, sessions=sessions, connections=ConnectionsByPrincipal())
        self.run(self._start())

    def close(self):
        self.run(self.embedded.close())
        self.loop.run_until_complete(self.loop.shutdown_default_executor())
        self.loop.close()

    def peer(self, version=5):
        peer = super().peer(version)
        read = peer._read

        def wait_and_read():
            self.until(lambda: peer._packets or peer.closed)
            return read()

        peer._read = wait_and_read
        return peer

    def publish_all(self, topic, payloads, qos=1, **properties):
        """Gives the reasons in their acknowledgements."""
        publisher, reasons = self.client(), []
        for start in range(0, len(payloads), 500):
            batch = payloads[start : start + 500]
            publisher.send(
                *(
                    p.Publish(topic, one.encode(), qos, packet_id=n, properties=properties)
                    for n, one in enumerate(batch, 1)
                )
            )
            reasons += [publisher.receive().reason for _ in batch]
        return reasons

    def drain(self, reader, client_id):
        """All that waits for a reader at QoS 1, acknowledged."""
        outbox, taken = self.broker.sessions.by_id[client_id].outbox, []
        while True:
            self.until(
                lambda: (
                    reader._packets or reader.set_aside or (outbox.backlog.is_empty and not outbox.in_flight)
                )
            )
            if not (messages := reader.take()):
                return taken
            taken += (one.payload.decode() for one in messages)
            reader.send(*(p.Puback(one.packet_id) for one in messages if one.qos))

    def bytes_on_disk(self):
        return b"".join(path.read_bytes() for path in self.folder.iterdir())

    async def _start(self):
        limits = self.services.limits
        self.embedded = EmbeddedBroker(self.folder, limits, self.clock, self, refuse_overflow=self._refuses)
        self.broker = self.embedded.broker
        self.broker.dispatcher.queue_filter = QueueFilter(
            self.policy, self.services.sessions, self.services.tally
        )
        self.services = replace(self.services, broker=self.embedded)

    async def _end(self, client_id):
        self.ended.append(client_id)
        self.embedded.discard(client_id)
