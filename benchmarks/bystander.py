"""A client that pings a server all the while, from a process of its own, and notes its longest wait."""

import multiprocessing
import socket
import time
from contextlib import contextmanager
from dataclasses import dataclass

from veilmq.mqtt.codes import Version
from veilmq.mqtt.encode import encode
from veilmq.mqtt.packets import Connect, Pingreq

PAUSE_SECONDS = 0.001


@dataclass
class Waits:
    wall_ms: float = 0
    cpu_ms: float = 0
    """The most that the server's threads computed during one wait, and never more than that wait."""


@contextmanager
def watching(server):
    """Gives the `Waits`, which are filled in at the end."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_ping, args=(server.port, server.process.pid, theirs))
    process.start()
    theirs.close()
    waits = Waits()
    try:
        ours.recv()
        yield waits
        ours.send("stop")
        waits.wall_ms, waits.cpu_ms = ours.recv()
    finally:
        process.terminate()
        process.join()


def _ping(port, pid, pipe):
    cpu_clock = ~pid << 3 | 2  # This is what clock_getcpuclockid gives on Linux.
    ping, longest_wall, longest_cpu = encode(Pingreq(), Version.V3_1_1), 0, 0
    with socket.create_connection(("127.0.0.1", port)) as link:
        link.sendall(encode(Connect("bystander", Version.V3_1_1), Version.V3_1_1))
        if link.recv(4, socket.MSG_WAITALL) != b"\x20\x02\x00\x00":
            raise ConnectionError("the bystander was refused")
        pipe.send("ready")
        while not pipe.poll(PAUSE_SECONDS):
            began, cpu_before = time.perf_counter(), time.clock_gettime(cpu_clock)
            link.sendall(ping)
            if link.recv(2, socket.MSG_WAITALL) != b"\xd0\x00":
                raise ConnectionError("the bystander was disconnected")
            cpu, wall = time.clock_gettime(cpu_clock) - cpu_before, time.perf_counter() - began
            longest_wall, longest_cpu = max(longest_wall, wall), max(longest_cpu, min(cpu, wall))
    pipe.send((longest_wall * 1000, longest_cpu * 1000))
