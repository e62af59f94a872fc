"""What all the servers share: a port, a process with a log, and waiting for it."""

import os
import shutil
import signal
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from random import SystemRandom

HOST = "127.0.0.1"
DEADLINE = 60
"""Generous: three Erlang nodes may be starting on two cores."""

# Below the range that outgoing connections take, so that a stopped server finds its port still free.
_ALL_PORTS = range(20_000, 32_000)
# A port is chosen some time before it is bound, so each pytest-xdist worker chooses from its own share.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_PORTS = _ALL_PORTS[_WORKER :: int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))]
_handed_out = set()


class ClusterError(Exception):
    pass


class Missing(ClusterError):
    """A program is not installed. The message says how to get it."""


def find_program(name, folders, advice):
    path = os.pathsep.join([*map(str, folders), os.environ.get("PATH", "")])
    if found := shutil.which(name, path=path):
        return Path(found).absolute()
    raise Missing(f"{name} is not installed: {advice}")


def free_port():
    while True:
        port = SystemRandom().choice(_PORTS)
        if port not in _handed_out and is_free(port):
            _handed_out.add(port)
            return port


def is_free(port):
    with socket.socket() as trial, suppress(OSError):
        trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        trial.bind((HOST, port))
        return True
    return False


def listens(port):
    with suppress(OSError), socket.create_connection((HOST, port), 1):
        return True
    return False


def write_private(path, text):
    path.touch(0o600)
    path.write_text(text)


class Server:
    """As a context manager it starts and stops. A start that fails halfway leaves nothing running."""

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.stop()


class Process:
    """It has a process group of its own: Ctrl-C does not reach it, and a kill reaches its children."""

    def __init__(self, name, command, log, **options):
        self.name, self.log = name, log
        with log.open("ab") as output:
            self._log_start = output.tell()
            self._popen = subprocess.Popen(
                [str(word) for word in command],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
                **options,
            )
        self.pid = self._popen.pid

    @property
    def running(self):
        return self._popen.poll() is None

    @property
    def output(self):
        """Of this run alone."""
        return self.log.read_bytes()[self._log_start :].decode(errors="replace")

    def wait_until(self, condition, seconds=DEADLINE):
        deadline = time.monotonic() + seconds
        while not condition():
            if not self.running:
                raise ClusterError(f"{self.name} ended. The end of {self.log}:\n{self.output[-2000:]}")
            if time.monotonic() > deadline:
                raise ClusterError(f"{self.name} is not ready. The end of {self.log}:\n{self.output[-2000:]}")
            time.sleep(0.05)

    def freeze(self):
        self._signal_group(signal.SIGSTOP)

    def thaw(self):
        self._signal_group(signal.SIGCONT)

    def kill(self):
        self._signal_group(signal.SIGKILL)
        self._popen.wait()

    def stop(self, request=signal.SIGTERM, seconds=20):
        self._popen.send_signal(request)
        self.thaw()
        with suppress(subprocess.TimeoutExpired):
            self._popen.wait(seconds)
        self.kill()

    def _signal_group(self, number):
        if self.running:  # Once it has been reaped, its id may be somebody else's.
            os.killpg(self.pid, number)
