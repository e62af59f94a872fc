"""Runs `veilmq geo serve` beside a broker, and feeds it no faster than it answers."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager

from msgspec import json

from benchmarks import city, servers
from tests.support.raw import Raw
from veilmq.geo import wire
from veilmq.mqtt.encode import encode
from veilmq.mqtt.packets import Publish

RUN = 1000
RUNS_AHEAD = 4
"""So few messages are under way that neither the broker nor the backend ever drops one."""
TIMEOUT = 120
DONE = f"{wire.NOTICES}/city/{wire.DONE}"


def mosquitto():
    return servers.mosquitto("set_tcp_nodelay true", "max_queued_messages 1000000")


@contextmanager
def backend(broker, data, fences):
    """It must start with that many fences."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("VEILMQ_")}
    url = f"mqtt://127.0.0.1:{broker.port}"
    words = [sys.executable, "-m", "veilmq", "geo", "serve", "--broker", url, "--data", data]
    began = time.monotonic()
    with servers.stopping(
        subprocess.Popen(words, stdout=subprocess.PIPE, text=True, env=environment)
    ) as process:
        line = process.stdout.readline()
        if not (line.startswith("ready") and line.endswith(f" {fences}\n")):
            sys.exit(f"the backend did not start with {fences} fences: {line}")
        yield servers.Running("veilmq geo", broker.port, process, time.monotonic() - began)


class Feeder:
    """One connection speaks and listens for all clients.

    Each run of messages ends with a request. The backend works in order, and so answers it only after
    it has matched the whole run and published its notices.
    """

    def __init__(self, broker):
        self._client = Raw(broker.port).connect("feeder", keep_alive=0)
        self._client.socket.settimeout(TIMEOUT)
        self._client.subscribe(f"{wire.NOTICES}/#", qos=0)

    def close(self):
        self._client.close()

    def feed(self, messages):
        """Gives the seconds until all were matched and stored, and the notices."""
        runs = [self._frames(messages[start : start + RUN]) for start in range(0, len(messages), RUN)]
        began, notices = time.perf_counter(), []
        self._client.send(*runs[:RUNS_AHEAD])
        for number in range(len(runs)):
            notices += self._until_done()
            self._client.send(*runs[number + RUNS_AHEAD : number + RUNS_AHEAD + 1])
        self._client.send(self._frames([]))  # The last batch is stored after its answer, and before this one.
        notices += self._until_done()
        return time.perf_counter() - began, notices

    def _frames(self, messages):
        request = city.FENCES, json.encode({"id": "no such fence", "region": None, "ref": "run"})
        return b"".join(encode(Publish(*one), self._client.version) for one in [*messages, request])

    def _until_done(self):
        while (message := self._client.receive()) is not None:
            if message.topic == DONE:
                return
            yield message.topic, message.payload
        sys.exit("the broker closed the connection")
