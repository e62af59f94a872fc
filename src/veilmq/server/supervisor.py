"""Runs `--workers` gateway processes on the same ports, and restarts any that dies."""

import logging
import multiprocessing
import os
import signal
import socket
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from threading import Thread

from veilmq.address import Address
from veilmq.config.settings import Settings
from veilmq.errors import SettingsError, VeilmqError
from veilmq.folder import Addresses, DataFolder
from veilmq.server import foreground
from veilmq.server.http_tls import HttpTls
from veilmq.store.opening import link_to_shared_store, shared_store
from veilmq.transport import sockets

RESTART_SECONDS = 1
GRACE_SECONDS = 30
"""A worker is killed if it runs this much longer than its drain time."""

log = logging.getLogger("veilmq")


@dataclass(slots=True)
class _Worker:
    process: BaseProcess
    pipe: Connection


def supervise(settings: Settings) -> None:
    if not settings.upstream:
        raise SettingsError(
            "--workers needs a remote --upstream, since the embedded broker lives in one process"
        )
    if not settings.store:
        raise SettingsError("--workers needs --store postgresql://…, in which the workers share their state")
    foreground.prepare_process(settings)
    folder, http_tls = DataFolder(settings.data), HttpTls(settings)
    with ExitStack() as stack:
        stack.enter_context(folder.held())
        with closing(shared_store(settings.store.get_secret_value())) as database:
            link_to_shared_store(folder, database)
        folder.ensure_token()
        settings, addresses = _reserve_ports(stack, settings, http_tls.scheme)

        def announce() -> None:
            folder.announce(replace(addresses, fingerprint=http_tls.fingerprint))

        def on_reload() -> None:
            if http_tls.reload():
                announce()

        supervisor = _Supervisor(settings, on_reload)
        stack.callback(supervisor.stop)
        if text := supervisor.start():
            announce()
            foreground.print_line(text)
            supervisor.watch()
    foreground.print_line("veilmq stopped")


class _Supervisor:
    def __init__(self, settings: Settings, on_reload: Callable[[], None]) -> None:
        self._settings = settings
        self._on_reload = on_reload
        self._workers: list[_Worker] = []
        self._stopping = False
        for number in signal.SIGTERM, signal.SIGINT, signal.SIGHUP:
            signal.signal(number, lambda number, _: self._forward_signal(number))

    def start(self) -> str | None:
        """Start the workers. Return the start-up text once all are ready, or None after a signal."""
        self._workers += map(self._spawn, range(self._settings.workers))
        texts = []
        for worker in self._workers:
            try:
                message: str | VeilmqError = worker.pipe.recv()
            except EOFError:
                message = VeilmqError("a worker ended while it was starting: see the log")
            if self._stopping:
                return None
            if isinstance(message, VeilmqError):
                raise message
            texts.append(message)
        return texts[0]

    def watch(self) -> None:
        while not self._stopping:
            readable = wait([worker.pipe for worker in self._workers], RESTART_SECONDS / 4)
            for number, worker in enumerate(self._workers):
                if worker.pipe in readable and not self._stopping:
                    self._read_from(number, worker)

    def stop(self) -> None:
        if not self._stopping:
            self._forward_signal(signal.SIGTERM)
        deadline = time.monotonic() + self._settings.time_to_drain + GRACE_SECONDS
        for worker in self._workers:
            worker.process.join(max(0, deadline - time.monotonic()))
            worker.process.kill()

    def _read_from(self, number: int, worker: _Worker) -> None:
        try:
            if isinstance(message := worker.pipe.recv(), VeilmqError):
                log.error("worker %d cannot start: %s", number, message)
        except (EOFError, OSError):
            worker.process.join()
            worker.pipe.close()
            log.error("worker %d ended with status %s: starting it again", number, worker.process.exitcode)
            time.sleep(RESTART_SECONDS)
            if not self._stopping:
                self._workers[number] = self._spawn(number)

    def _spawn(self, number: int) -> _Worker:
        settings = self._settings.model_copy(update={"geo": self._settings.geo and number == 0})
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        process = context.Process(target=_work, args=(settings, number, theirs))
        process.start()
        theirs.close()
        return _Worker(process, ours)

    def _forward_signal(self, number: int) -> None:
        self._stopping |= number != signal.SIGHUP
        for worker in self._workers:
            if worker.process.pid and worker.process.exitcode is None:
                with suppress(ProcessLookupError):
                    os.kill(worker.process.pid, number)
        if not self._stopping:
            self._on_reload()


def _work(settings: Settings, number: int, pipe: Connection) -> None:
    def end_with_supervisor() -> None:
        with suppress(EOFError, OSError):
            pipe.recv()
        os.kill(os.getpid(), signal.SIGTERM)

    os.setpgrp()  # Otherwise Ctrl-C arrives twice, and the second signal cuts the draining short.
    Thread(target=end_with_supervisor, daemon=True).start()
    try:
        foreground.serve(settings, number, pipe.send)
    except VeilmqError as error:
        pipe.send(error)
        sys.exit(1)


def _reserve_ports(stack: ExitStack, settings: Settings, http_scheme: str) -> tuple[Settings, Addresses]:
    """Bind every port for the workers, and replace port 0 in the settings with the one chosen."""

    def reserve(host: str, port: int, setting: str) -> int:
        with sockets.listen(host, port, setting) as probe:
            family, address = probe.family, probe.getsockname()
        reserved = stack.enter_context(socket.socket(family))
        for option in socket.SO_REUSEADDR, socket.SO_REUSEPORT:
            reserved.setsockopt(socket.SOL_SOCKET, option, 1)
        reserved.bind(address)
        return int(address[1])

    fixed: dict[str, object] = {"http_port": reserve(settings.http_host, settings.http_port, "--http-port")}
    if settings.plain_listener:
        fixed["port"] = reserve(settings.host, settings.port, "--port")
    listeners = []
    for one in settings.listeners:
        port = reserve(one.address.host, one.address.port, "its url in [[listeners]]")
        listeners.append(one.model_copy(update={"url": str(replace(one.address, port=port))}))
    if (authority := settings.authority).cert_file:
        port = reserve(authority.https_host, authority.https_port, "authority.https_port")
        fixed["authority"] = authority.model_copy(update={"https_port": port})
    settings = settings.model_copy(update={**fixed, "listeners": listeners})
    mqtt = (settings.plain_listener or listeners[0]).address
    http = str(Address(http_scheme, settings.http_host, settings.http_port))
    return settings, Addresses(sockets.from_this_machine(str(mqtt)), sockets.from_this_machine(http))
