"""Puts connections and messages on a server, and reads from /proc what they cost it."""

import json
import os
import re
import subprocess
import sys
import time
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from benchmarks.load import MQTTLOAD
from tests.support.raw import Raw
from veilmq.mqtt import packets as p

AT_ONCE = 50
"""Clients that connect together."""
TIMEOUT = 120
_TICKS = os.sysconf("SC_CLK_TCK")


class Meter:
    def __init__(self, pids, *, with_children=False):
        self.pids, self._with_children = pids, with_children

    def seconds(self):
        """Of CPU time, with that of children that have ended."""
        ticks = 0
        for stat in Path("/proc").glob("[0-9]*/stat"):
            with suppress(OSError):
                fields = stat.read_text().rpartition(")")[2].split()
                if int(stat.parent.name) in self.pids or (
                    self._with_children and int(fields[1]) in self.pids
                ):
                    ticks += sum(map(int, fields[11:15]))
        return ticks / _TICKS

    def kilobytes(self):
        statuses = (Path(f"/proc/{pid}/status").read_text() for pid in self.pids)
        return sum(int(re.search(r"VmRSS:\s+(\d+)", status)[1]) for status in statuses) * 1.024

    def cores_over(self, seconds):
        before, began = self.seconds(), time.monotonic()
        time.sleep(seconds)
        return (self.seconds() - before) / (time.monotonic() - began)

    def wait_until_quiet(self):
        if not any(self.cores_over(1) < 0.2 for _ in range(TIMEOUT)):
            sys.exit("the server stays busy with no load on it")


def seconds_of_others(running):
    """The CPU time of all but this process, its children that have ended, and these."""
    user, nice, system, *_ = map(int, Path("/proc/stat").read_text().split()[1:5])
    return (
        (user + nice + system) / _TICKS - sum(os.times()[:4]) - Meter(running, with_children=True).seconds()
    )


def connect_all(stack, port, name, how_many, filter_pattern, *, resumed=False, **login):
    """Persistent sessions, which stay connected as long as the stack. Gives the seconds that it took."""
    began = time.monotonic()
    for first in range(0, how_many, AT_ONCE):
        numbers = range(first, min(first + AT_ONCE, how_many))
        clients = {number: stack.enter_context(closing(Raw(port))) for number in numbers}
        for number, client in clients.items():
            client.socket.settimeout(TIMEOUT)
            lasting = {"session_expiry": 3600}
            client.send(p.Connect(f"{name}{number}", client.version, False, properties=lasting, **login))
        for number, client in clients.items():
            connack = client.expect(p.Connack)
            if connack.reason or connack.session_present != resumed:
                sys.exit(f"{name}{number} got {connack}")
            if filter_pattern:
                client.send(p.Subscribe(1, [(filter_pattern % number, p.Options(1))], {}))
        if filter_pattern and any(client.expect(p.Suback).reasons != [1] for client in clients.values()):
            sys.exit("a subscription was refused")
    return time.monotonic() - began


@contextmanager
def load(port, pids, words):
    """mqttload measures for as long as the block lasts, and then its figures are in what this gives."""
    command = [MQTTLOAD, "-p", str(port), "-e", "-t", str(TIMEOUT), *words, *(f"-P{pid}" for pid in pids)]
    result = {}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as run:
        run.stdout.readline()
        yield result
        output, _ = run.communicate()
    if run.returncode:
        sys.exit("the load failed")
    result |= json.loads(output)
