"""Measures the peak memory of `veilmq discover` on a Mosquitto with a million retained topics."""

import json
import os
import random
import socket
import string
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.mosquitto import Mosquitto
from veilmq.mqtt.codes import Version
from veilmq.mqtt.encode import encode
from veilmq.mqtt.packets import Connect, Pingreq, Publish

TOPICS = 1_000_000
chance = random.Random(1)


def word():
    return "".join(chance.choices(string.ascii_lowercase, k=10))


def fleet(number):
    return f"fleet/truck{number}/position", {"lat": 52.52437, "lon": 13.41053, "speed": number % 90}


def all_different(_):
    return f"{word()}/{word()}/{word()}", {word(): {word(): word()}}


def fill(port, message):
    with socket.create_connection(("127.0.0.1", port)) as connection, connection.makefile("rwb") as stream:
        stream.write(encode(Connect("filler", Version.V3_1_1), Version.V3_1_1))
        for topic, content in map(message, range(TOPICS)):
            stream.write(encode(Publish(topic, json.dumps(content).encode(), 0, True), Version.V3_1_1))
        stream.write(encode(Pingreq(), Version.V3_1_1))
        stream.flush()
        stream.read(6)  # The CONNACK and the PINGRESP.


def measure(message):
    with TemporaryDirectory() as folder, Mosquitto(Path(folder), stock=True) as broker:
        fill(broker.port, message)
        flags = ["--for", "20s", "--json", "--broker", broker.url, "--data", folder]
        started = time.monotonic()
        with subprocess.Popen(
            [sys.executable, "-m", "veilmq", "discover", *flags], stdout=subprocess.PIPE
        ) as run:
            groups = json.load(run.stdout)
            peak = os.wait4(run.pid, 0)[2].ru_maxrss * 1024 / 1e6
        topics, seconds = sum(one["topics"] for one in groups), time.monotonic() - started
        print(
            f"{message.__name__}: {topics} topics in {len(groups)} groups, {peak:.0f} MB, {seconds:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    measure(fleet)
    measure(all_different)
