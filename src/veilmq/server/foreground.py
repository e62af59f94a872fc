"""Runs the server as a process, with its start-up text, logging and signal handling."""

import asyncio
import gc
import logging
import resource
import signal
import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress
from importlib.metadata import version

from veilmq.config.guests import describe_access
from veilmq.config.settings import Settings
from veilmq.errors import Outdated, Refusal, SettingsError
from veilmq.server import logs
from veilmq.server.app import Server, run, serving
from veilmq.server.authority import serving_authority
from veilmq.server.collector import collecting

SWITCH_SECONDS = 0.0002
"""While another thread is busy, the event loop waits this long for the GIL after each system call."""

log = logging.getLogger("veilmq")


def serve(
    settings: Settings, worker: int | None = None, on_ready: Callable[[str], None] | None = None
) -> None:
    """Run until a signal stops the server. The start-up text goes to `on_ready`, or else is printed."""
    prepare_process(settings)
    run(_serve_until_signalled(settings, worker, on_ready or print_line))
    if worker is None:
        print_line("veilmq stopped")


def print_line(text: str) -> None:
    with suppress(OSError):  # Standard output may be a closed pipe, or a file on a full disk.
        print(text, flush=True)


def serve_authority(settings: Settings) -> None:
    prepare_process(settings)
    run(_serve_authority_until_signalled(settings))


def prepare_process(settings: Settings) -> None:
    logs.write_to_stderr(as_json=settings.log_format == "json")
    sys.setswitchinterval(SWITCH_SECONDS)
    log.setLevel(settings.log_level.upper())
    with suppress(ValueError, OSError):
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))


def _stop_signal() -> asyncio.Event:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    return stop


async def _serve_authority_until_signalled(settings: Settings) -> None:
    stop = _stop_signal()
    async with serving_authority(settings) as server:
        lines = [
            f"veilmq {version('veilmq')}, as an authority",
            f"  data       {server.folder.path}",
            f"  issuer     {server.authority.identity.token_issuer.name}",
            f"  admin API  {server.http}",
            f"ready on {' '.join(filter(None, (server.https, server.http)))}",
        ]
        print_line("\n".join(lines))
        await stop.wait()
    print_line("veilmq stopped")


async def _serve_until_signalled(
    settings: Settings, worker: int | None, on_ready: Callable[[str], None]
) -> None:
    stop = _stop_signal()
    while not stop.is_set():
        gc.disable()  # What is loaded at start-up stays, so the collector need not walk it.
        with suppress(Outdated):
            async with serving(settings, worker) as server:
                with collecting():
                    asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, _reload, server)
                    on_ready(_start_up_text(server, settings, await _console_line(server)))
                    await _first_of(stop.wait(), server.outdated.wait())
                    if stop.is_set():
                        stop.clear()
                        await _first_of(server.drain(), stop.wait())  # A second signal cuts it short.
                        return
                del server
        gc.collect()  # The outdated server's cycles must not be frozen with the next one.


async def _first_of(*waits: Awaitable[object]) -> None:
    tasks = [asyncio.ensure_future(one) for one in waits]
    await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in tasks:
        task.cancel()


def _reload(server: Server) -> None:
    server.reload_http_certificate()
    for listener in server.listeners:
        try:
            if listener.load_certificates():
                log.info("reloaded the certificates of %s", listener.url)
        except SettingsError as error:
            log.error("%s keeps its old certificates: %s", listener.url, error)


async def _console_line(server: Server) -> str:
    try:
        return f"{await server.login_link()} (logs in once; `veilmq console` prints another)"
    except Refusal:
        return "`veilmq console` prints a link"


def _start_up_text(server: Server, settings: Settings, console: str) -> str:
    policy, count = server.policy, len(server.policy.reservations)
    unreserved = "open" if policy.reservations.allow_without_reservation else "closed"
    lines = [f"veilmq {version('veilmq')}", f"  data       {server.folder.path}"]
    if settings.store:
        lines.append(f"  store      {server.store}")
    if settings.workers > 1:
        lines.append(f"  workers    {settings.workers}")
    lines += [
        f"  broker     {server.upstream or 'embedded'}",
        f"  admin API  {server.addresses.http}",
        f"  console    {console}",
        f"  authority  {settings.outside_authority.url or server.https or server.addresses.http}",
        f"  policy     reservations: {count}, mode: {policy.mode}, unreserved topics: {unreserved}",
        f"  access     {describe_access(settings, policy.directory)}",
    ]
    if settings.geo and settings.shares_sessions:
        lines.append("  geofences  on this gateway alone, with no standby")
    if settings.observe:
        lines.append("  OBSERVING  purposes, consent and views are counted, and not enforced")
    return "\n".join([*lines, f"ready on {' '.join(listener.url for listener in server.listeners)}"])
