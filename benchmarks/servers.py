"""Starts the servers that a benchmark compares, on loopback, and stops them."""

import asyncio
import getpass
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from veilmq import AsyncPurposeClient


@dataclass
class Running:
    name: str
    port: int
    process: subprocess.Popen
    seconds_to_start: float = 0

    def memory_mb(self):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.search(r"VmRSS:\s+(\d+)", status)[1]) * 1024 / 1e6


@contextmanager
def stopping(process):
    with process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def veilmq(data, **variables):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("VEILMQ_")}
    words = [sys.executable, "-m", "veilmq", "serve", "--port", "0", "--http-port", "0", "--data", data]
    began = time.monotonic()
    with stopping(
        subprocess.Popen(words, stdout=subprocess.PIPE, text=True, env=environment | variables)
    ) as process:
        for line in process.stdout:
            if ready := re.match(r"ready on \S+:(\d+)", line):
                yield Running("veilmq", int(ready[1]), process, time.monotonic() - began)
                return
        sys.exit("veilmq did not start")


@contextmanager
def mosquitto(*settings):
    program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
    if not program:
        sys.exit("The benchmark compares with Mosquitto: install Debian's package mosquitto.")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    version = subprocess.run([program, "-h"], capture_output=True, text=True, check=False).stdout.split()[2]
    basics = [
        f"user {getpass.getuser()}",
        "log_dest none",
        f"listener {port} 127.0.0.1",
        "allow_anonymous true",
    ]
    with TemporaryDirectory() as folder:
        config = Path(folder, "mosquitto.conf")
        config.write_text("\n".join([*basics, *settings, ""]))
        began = time.monotonic()
        with stopping(subprocess.Popen([program, "-c", config])) as process:
            while not _accepts(port):
                if process.poll() is not None or time.monotonic() > began + 120:
                    sys.exit("Mosquitto did not start")
                time.sleep(0.01)
            yield Running(f"Mosquitto {version}", port, process, time.monotonic() - began)


def _accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def reserve_fleet(server, cars):
    """Reserves each car's topics for billing, and shows that another purpose gets nothing from them."""

    async def reserve():
        async with AsyncPurposeClient(f"mqtt://127.0.0.1:{server.port}", timeout=300) as client:
            purposes = {"allow": ["operational", "marketing"], "prohibit": "marketing/individualized"}
            await asyncio.gather(*(client.reserve(f"fleet/{car}/#", **purposes) for car in range(cars)))
            await client.subscribe("#", purpose="marketing/individualized")
            await client.publish("fleet/0/speed")
            await client.publish("unreserved")
            if (await anext(client.messages(timeout=10))).topic != "unreserved":
                sys.exit("purposes are not being enforced")

    asyncio.run(reserve())
