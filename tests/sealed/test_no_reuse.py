"""A publisher that is killed never uses a nonce or a one-time name again. SEALED_KILLS sets how often."""

import os
import random
import signal
import time
from collections import Counter
from contextlib import closing, contextmanager
from functools import partial
from itertools import count
from multiprocessing import get_context

import pytest

from tests.support.mosquitto import Mosquitto
from tests.support.waiting import DEADLINE
from veilmq.client.batch.route import Route
from veilmq.mqtt.packets import Options
from veilmq.sealed import SealedAuthority, SealedPublisher, Stream
from veilmq.sealed.frames import Header
from veilmq.sealed.sealer import Outbox, Sealer

KILLS = int(os.environ.get("SEALED_KILLS", "8"))
MOST_MESSAGES = 5000

pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")


class Witness:
    """Has every frame that the broker was given."""

    def __init__(self, folder, cleanup):
        self.folder, self.frames = folder, set()
        self.url = cleanup.enter_context(Mosquitto(folder, "max_queued_messages 0")).url
        SealedAuthority.create(self.url, folder / "s", ["a", "b"], settings={"beacon": 0.1})
        self.connection = cleanup.enter_context(closing(Route(self.url).connect("")))
        self.connection.subscribe([Stream.given(folder / "s.stream").all_data], Options(1), {})

    @contextmanager
    def publisher(self, *alterations):
        process = get_context("fork").Process(target=self._publish, args=alterations)
        process.start()
        try:
            yield process
        finally:
            process.kill()
            process.join()
        assert process.exitcode == -signal.SIGKILL
        self.connection.drain(self._note)

    def kill_after(self, frames):
        goal, deadline = len(self.frames) + frames, time.monotonic() + DEADLINE
        with self.publisher():
            while len(self.frames) < goal:
                assert time.monotonic() < deadline, "the publisher did not carry on"
                self._note(batch := self.connection.receive(0.1, 1000))
                self.connection.acknowledge(batch)

    def kill_just_after_sending(self, batches, *alterations):
        with self.publisher(*alterations, partial(die_on_acknowledgement, batches)) as process:
            process.join(DEADLINE)
            assert not process.is_alive()

    def shared(self, part):
        return sum(uses - 1 for uses in Counter(part(*one) for one in self.frames).values())

    def _note(self, batch):
        self.frames |= {(one.topic, one.payload) for one in batch}

    def _publish(self, *alterations):
        for alter in alterations:
            alter()
        with SealedPublisher(self.url, self.folder / "s.stream", self.folder / "s.key") as publisher:
            for number in range(MOST_MESSAGES):
                publisher.publish("a", os.urandom(300 if number % 5 == 4 else 8), wait=number % 3 == 0)


def die_on_acknowledgement(batches):
    """The worst moment: the broker has the frames, and the publisher has not noted that."""
    mark_sent, calls = Sealer.mark_sent, count(1)

    def mark_or_die(sealer, frame):
        if next(calls) == batches:
            os.kill(os.getpid(), signal.SIGKILL)
        mark_sent(sealer, frame)

    Sealer.mark_sent = mark_or_die


def commit_after_sending():
    mark_sent = Sealer.mark_sent

    @contextmanager
    def left_open(outbox):
        if not outbox.sql.in_transaction:
            outbox.sql.execute("BEGIN")
        yield

    def mark_and_commit(sealer, frame):
        mark_sent(sealer, frame)
        sealer._outbox.sql.commit()

    def open_then_defer(outbox, *arguments, create=Outbox.__init__):
        create(outbox, *arguments)
        outbox.transaction = partial(left_open, outbox)

    Outbox.__init__, Sealer.mark_sent = open_then_defer, mark_and_commit


def test_no_two_frames_share_a_nonce_or_a_name_however_the_publisher_is_killed(tmp_path, cleanup):
    witness, lot = Witness(tmp_path, cleanup), random.Random(1)
    for number in range(KILLS):
        if number % 2:
            witness.kill_after(lot.randint(1, 40))
        else:
            witness.kill_just_after_sending(lot.randint(1, 3))
    assert len(witness.frames) >= KILLS // 2
    assert witness.shared(lambda _, frame: Header.of(frame).nonce) == 0
    assert witness.shared(lambda name, _: name) == 0
    assert witness.shared(lambda _, frame: Header.of(frame).seq) == 0


def test_control_a_publisher_that_commits_after_sending_uses_a_name_again(tmp_path, cleanup):
    witness = Witness(tmp_path, cleanup)
    for _ in range(2):
        witness.kill_just_after_sending(1, commit_after_sending)
    assert witness.shared(lambda name, _: name) >= 1
