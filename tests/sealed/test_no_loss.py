"""Real clients on Mosquitto lose nothing, whatever restarts. SEALED_MESSAGES sets how many are sent."""

import os
import time
from contextlib import ExitStack

import pytest

from tests.support.mosquitto import Mosquitto
from tests.support.waiting import DEADLINE
from veilmq.sealed import Gap, Key, SealedAuthority, SealedPublisher, SealedSubscriber
from veilmq.sealed.collector import Collector
from veilmq.sealed.frames import Header
from veilmq.sealed.sorter import Sorter

MESSAGES = int(os.environ.get("SEALED_MESSAGES", "400"))
TOPICS, WANTED = ["a", "b", "c"], ["a", "b"]
BROKER_QUEUE = 20
PHASES = 8


class Trial:
    def __init__(self, folder, mode, cleanup, messages):
        self.folder, self.share = folder, messages // PHASES
        lines = f"max_queued_messages {BROKER_QUEUE}", "persistence true", f"persistence_location {folder}/"
        self.broker = cleanup.enter_context(Mosquitto(folder, *lines))
        self.publishing, self.listening = (cleanup.enter_context(ExitStack()) for _ in range(2))
        settings = {"beacon": 0.1} | ({"dwell": 0.2, "window": 4} if mode == "exact" else {})
        self.authority = SealedAuthority.create(
            self.broker.url, folder / "s", TOPICS, mode=mode, settings=settings
        )
        self.key = Key.new()
        self.authority.grant(self.key.public, *WANTED)
        self.authority.grant(Key.new().public, "#", name="leaver")
        self.sent, self.received = ({topic: [] for topic in TOPICS} for _ in range(2))
        self.gaps, self.serial = [], 0
        self.start_publisher()
        self.start_subscriber()

    def start_publisher(self):
        publisher = SealedPublisher(self.broker.url, self.folder / "s.stream", self.folder / "s.key")
        self.publisher = self.publishing.enter_context(publisher)

    def start_subscriber(self):
        stream, inbox = self.folder / "s.stream", self.folder / "inbox"
        subscriber = SealedSubscriber(self.broker.url, stream, self.key, topics="#", state_file=inbox)
        self.subscriber = self.listening.enter_context(subscriber)

    def publish_a_share(self):
        for left in reversed(range(self.share)):
            self.serial += 1
            topic = TOPICS[self.serial % len(TOPICS)]
            payload = self.serial.to_bytes(4) * (100 if self.serial % 50 == 0 else 1)
            self.publisher.publish(topic, payload, wait=not left)
            self.sent[topic].append(payload)

    def read_until(self, condition):
        deadline = time.monotonic() + DEADLINE
        while not condition():
            assert time.monotonic() < deadline, f"the stream stalled with {self.missing} messages missing"
            for event in self.subscriber.messages(timeout=0.02):
                deadline = time.monotonic() + DEADLINE
                self.gaps.append(event) if isinstance(event, Gap) else self.received[event.topic].append(
                    event.payload
                )

    def catch_up(self):
        self.read_until(lambda: all(self.received[topic][-1:] == self.sent[topic][-1:] for topic in WANTED))

    @property
    def missing(self):
        return sum(len(set(self.sent[topic]) - set(self.received[topic])) for topic in WANTED)

    def stay_away_past_the_brokers_queue(self):
        self.listening.close()
        self.publish_a_share()
        self.publisher.flush()
        self.start_subscriber()


@pytest.mark.parametrize("mode", ["fast", "exact"])
def test_nothing_is_lost_across_outages_overflow_restarts_and_rekeys(mode, tmp_path, cleanup):
    trial = Trial(tmp_path, mode, cleanup, MESSAGES)
    trial.publish_a_share()
    trial.catch_up()
    trial.stay_away_past_the_brokers_queue()

    trial.authority.rotate()
    trial.publish_a_share()
    trial.broker.stop()
    trial.publish_a_share()
    trial.broker.start()

    trial.publishing.close()
    trial.listening.close()
    trial.authority.revoke("leaver")
    trial.start_publisher()
    trial.publish_a_share()
    trial.start_subscriber()
    trial.catch_up()

    trial.publish_a_share()
    trial.broker.stop()
    (tmp_path / "mosquitto.db").unlink()
    trial.publish_a_share()
    trial.broker.start()
    trial.authority.announce()
    trial.stay_away_past_the_brokers_queue()
    trial.catch_up()

    assert trial.gaps == []
    assert trial.received == {**trial.sent, "c": []}


@pytest.mark.parametrize("mode", ["fast", "exact"])
def test_control_without_repair_messages_are_lost(mode, tmp_path, cleanup, monkeypatch):
    take = Sorter.take

    def step_over_holes(sorter, name, frame, **options):
        sorter.order.done = max(sorter.order.done, Header.of(frame).seq - 1)
        take(sorter, name, frame, **options)

    monkeypatch.setattr(Sorter, "take", step_over_holes)
    monkeypatch.setattr(Collector, "_last_wanted", lambda *_: None)
    trial = Trial(tmp_path, mode, cleanup, PHASES * BROKER_QUEUE * 5)
    trial.stay_away_past_the_brokers_queue()

    def has_heard_a_later_message():
        trial.publisher.publish("a", b"later")
        return b"later" in trial.received["a"]

    trial.read_until(has_heard_a_later_message)
    assert set(trial.sent["a"]) - set(trial.received["a"])
