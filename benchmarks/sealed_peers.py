"""One end of the sealed benchmark. Its memory is measured, so it imports only what a user's program would."""

import json
import os
import re
import socket
import struct
import sys
import time
from contextlib import suppress
from pathlib import Path
from threading import Event, Semaphore

TIMEOUT = 30
PAHO_WINDOW = 1000
_TCP_BYTES = struct.Struct("120xQQ")
"""Linux's tcp_info, as far as the bytes acknowledged and received."""


def payload(number, size):
    return number.to_bytes(8).ljust(size, b".")


def messages(job):
    topics = job["topics"]
    return ((topics[number % len(topics)], payload(number, job["size"])) for number in range(job["count"]))


class Tally:
    """Each message must come once, unaltered, and in its topic's order."""

    def __init__(self, job):
        self.left, self._size = job["count"], job["size"]
        self._due = {topic: number for number, topic in enumerate(job["topics"])}

    def take(self, topic, data):
        if data != payload(self._due[topic], self._size):
            sys.exit(f"{topic} did not bring message {self._due[topic]} next")
        self._due[topic] += len(self._due)
        self.left -= 1

    def check(self):
        if self.left:
            sys.exit(f"{self.left} messages never came")


def counters():
    sent = received = 0
    for descriptor in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            if descriptor.is_socket():
                with socket.socket(fileno=os.dup(int(descriptor.name))) as one:
                    up, down = _TCP_BYTES.unpack(
                        one.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_BYTES.size)
                    )
                sent, received = sent + up, received + down
    return {"cpu": time.process_time(), "sent": sent, "received": received}


def measured(work):
    """It stays connected until it is told to go, since the other end may yet need it."""
    print("ready", flush=True)
    sys.stdin.readline()
    before, began = counters(), time.monotonic()
    work()
    ended = time.monotonic()
    used = {name: value - before[name] for name, value in counters().items()}
    peak = int(re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024
    print(json.dumps(used | {"began": began, "ended": ended, "peak": peak}), flush=True)
    sys.stdin.readline()


def sealed_publisher(job):
    from veilmq.sealed import SealedPublisher

    def work():
        for topic, data in messages(job):
            publisher.publish(topic, data, wait=job["wait"])
        publisher.flush()

    with SealedPublisher(job["url"], job["stream"], job["publisher"]) as publisher:
        measured(work)


def sealed_subscriber(job):
    from veilmq.sealed import Gap, SealedSubscriber

    def work():
        tally = Tally(job)
        for event in subscriber.messages(timeout=TIMEOUT):
            if isinstance(event, Gap):
                sys.exit(f"{event.topic} has a gap: {event.reason}")
            tally.take(event.topic, event.payload)
            if not tally.left:
                break
        tally.check()

    with SealedSubscriber(job["url"], job["stream"], job["subscriber"], topics=job["topics"]) as subscriber:
        measured(work)


def paho_client(job):
    from paho.mqtt import client as mqtt

    client, connected = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, protocol=mqtt.MQTTv5), Event()
    client.on_connect = lambda *_: connected.set()
    client.max_inflight_messages = PAHO_WINDOW
    client.connect("127.0.0.1", job["port"])
    client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    client.loop_start()
    if not connected.wait(TIMEOUT):
        sys.exit("paho did not connect")
    return client


def paho_publisher(job):
    def take_room():
        if not room.acquire(timeout=TIMEOUT):
            sys.exit("the broker stopped acknowledging")

    def work():
        for topic, data in messages(job):
            take_room()  # Paho slows down as its own queue grows.
            client.publish(topic, data, qos=1)
        for _ in range(PAHO_WINDOW):
            take_room()

    client, room = paho_client(job), Semaphore(PAHO_WINDOW)
    client.on_publish = lambda *_: room.release()
    measured(work)
    client.disconnect()


def paho_subscriber(job):
    def on_message(_client, _data, message):
        tally.take(message.topic, message.payload)
        if not tally.left:
            done.set()

    def work():
        left = None
        while left != tally.left:
            left = tally.left
            done.wait(TIMEOUT)
        tally.check()

    client, tally, subscribed, done = paho_client(job), Tally(job), Event(), Event()
    client.on_message, client.on_subscribe = on_message, lambda *_: subscribed.set()
    client.subscribe([(topic, 1) for topic in job["topics"]])
    if not subscribed.wait(TIMEOUT):
        sys.exit("paho did not subscribe")
    measured(work)
    client.disconnect()


if __name__ == "__main__":
    roles = sealed_publisher, sealed_subscriber, paho_publisher, paho_subscriber
    {role.__name__: role for role in roles}[sys.argv[1]](json.loads(sys.argv[2]))
