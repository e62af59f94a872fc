"""The real publisher and subscriber on a simulated clock and connection, which notes what a broker sees."""

import sqlite3
from collections import deque
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event
from unittest.mock import patch

from veilmq.crypto.keys import Key
from veilmq.mqtt.packets import Publish
from veilmq.sealed import SealedPublisher, SealedSubscriber
from veilmq.sealed.authority_state import StreamState
from veilmq.sealed.modes import settings_for
from veilmq.sealed.sealer import Outbox
from veilmq.sealed.sender import Sender

TOPICS = [f"sensor/{number}" for number in range(8)]
NEVER_DIALLED = "mqtt://127.0.0.1:1"
JITTER_SECONDS = 50e-6, 150e-6
MOST_TURNS = 10


class Clock:
    def __init__(self):
        self.now = 1000.0

    def time(self):
        return self.now

    monotonic = time


class Wire:
    """A client's connection and its worker in one, so that the test takes each turn itself."""

    resumed, trouble = False, None

    def __init__(self, stage, begin, turn):
        self.stopping = Event()
        self.filters, self.acknowledged = set(), 0
        self.sent, self.incoming = [], []
        self.errands = deque()
        """Times and calls of the application, whose thread runs while the client's waits."""
        self._stage, self._on_connect, self._poll = stage, begin, turn
        self._is_woken = False

    def start(self):
        self._on_connect(self)

    def turn(self):
        self._poll(self)

    def wake(self):
        self._is_woken = True

    def wait_for(self, condition, timeout):
        for _ in range(MOST_TURNS if timeout > 0 else 0):
            if condition():
                break
            self.turn()
        return bool(condition())

    def check(self):
        """There is no thread to fail or to stop."""

    stop = check_failure = check

    def subscribe(self, filters, *_):
        self.filters.update(filters)
        for topic in filters:
            if topic in self._stage.retained:
                self.deliver(topic, self._stage.retained[topic])

    def unsubscribe(self, filters):
        self.filters.difference_update(filters)

    def deliver(self, topic, payload):
        if topic in self.filters or f"{topic.rpartition('/')[0]}/+" in self.filters:
            self.incoming.append(Publish(topic, payload, 1))

    def drain(self, handle, **_):
        batch, self.incoming = self.incoming, []
        if batch:
            handle(batch)
            self.acknowledge(batch)

    def receive(self, patience, _most):
        clock = self._stage.clock
        until = clock.now + (0 if self.incoming else patience)
        while not self._is_woken and self.errands and self.errands[0][0] <= until:
            moment, job = self.errands.popleft()
            clock.now = max(clock.now, moment)
            job()
        clock.now = clock.now if self._is_woken else max(clock.now, until)
        clock.now += self._stage.random.uniform(*JITTER_SECONDS)
        batch, self.incoming, self._is_woken = self.incoming, [], False
        return batch

    def acknowledge(self, batch):
        self.acknowledged += len(batch)

    def publish_all(self, messages, **_):
        self.sent += [(self._stage.clock.now, topic, payload) for topic, payload in messages]


class Stage:
    """One stream of eight topics, with its broker's retained messages."""

    def __init__(self, folder, settings, random):
        self.clock, self.random, self.key = Clock(), random, Key.new()
        self.ledger = StreamState.new(Key.new(), self.key.public, TOPICS, settings, self.clock.now)
        self.stream, self.retained = self.ledger.stream, dict(self.ledger.announcements())
        self._state_file = Path(folder, "state")

    def admit(self, topics):
        key = Key.new()
        self.ledger.grant(key.public.fingerprint, key.public, topics, 0, self.clock.now, fresh=False)
        self.retained.update(self.ledger.announcements())
        return key

    @contextmanager
    def sender(self):
        """The publisher's core alone, for traces in which time plays no part."""
        with closing(Outbox(self._state_file, "observed")) as outbox:
            sender = Sender(self.stream, self.key, outbox)
            for topic in sender.filters:
                if topic in self.retained:
                    sender.receive(topic, self.retained[topic], self.clock.now)
            yield sender

    def send(self, sender, messages):
        """The names and frames that these messages become."""
        sealer, frames = sender.sealer, []
        for topic, payload in messages:
            sealer.submit(topic, payload)
            if sealer.settings.frames > 1:  # Or else they would share rounds.
                sealer.commit(self.clock.now)
        while sealer.backlog.messages:
            sealer.commit(self.clock.now)
        while sealer.unsent:
            frames += sealer.next_unsent()
            sealer.mark_sent(frames[-1][1])
        return frames

    def publisher(self):
        return self._running(SealedPublisher, self.key)

    def subscriber(self, key):
        return self._running(SealedSubscriber, key, topics="#")

    @contextmanager
    def _running(self, kind, key, **options):
        client = kind(NEVER_DIALLED, self.stream, key, state_file=self._state_file, **options)
        client.__enter__()
        with client._stack:  # No leave-taking: it is not part of any trace.
            yield client, client._worker


@contextmanager
def staged(mode, random, **settings):
    """Every state file is a new one in memory. The outbox is small, so that long runs stay small too."""
    chosen, connect = settings_for(mode, len(TOPICS), outbox_bytes=1 << 20, **settings), sqlite3.connect
    with ExitStack() as stack:
        stage = Stage(stack.enter_context(TemporaryDirectory()), chosen, random)
        stack.enter_context(patch("sqlite3.connect", lambda _, **options: connect(":memory:", **options)))
        for module in ("veilmq.sealed.publisher", "veilmq.sealed.subscriber"):
            stack.enter_context(patch(f"{module}.time", stage.clock))
            stack.enter_context(patch(f"{module}.Worker", lambda _, begin, turn: Wire(stage, begin, turn)))
        yield stage
