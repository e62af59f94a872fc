"""The server as a process of its own: start-up text, logs and signals."""

import asyncio
import gc
import logging
import resource
import signal
import sys
from contextlib import suppress
from importlib.metadata import version

from veilmq.errors import SettingsError
from veilmq.server.app import Server, run, serving
from veilmq.server.authority import serving_authority
from veilmq.server.guests import describe_access
from veilmq.server.settings import Settings

YOUNG_OBJECTS = 20_000
"""Between two collections. Python's 700 would make it walk the queues many times a second."""
SWITCH_SECONDS = 0.0002
"""Beside an import's thread, the loop waits this long for the interpreter after every system call."""

log = logging.getLogger("veilmq")


def serve(settings: Settings) -> None:
    _prepare_process(settings)
    run(_serve_until_signalled(settings))


def serve_authority(settings: Settings) -> None:
    _prepare_process(settings)
    run(_serve_authority_until_signalled(settings))


def _prepare_process(settings: Settings) -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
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
            f"  issuer     {server.authority.identity.mint.name}",
            f"  admin API  {server.http}",
            f"ready on {' '.join(filter(None, (server.https, server.http)))}",
        ]
        print("\n".join(lines), flush=True)
        await stop.wait()
    with suppress(BrokenPipeError):
        print("veilmq stopped", flush=True)


async def _serve_until_signalled(settings: Settings) -> None:
    stop = _stop_signal()
    # What is loaded at start-up stays, so the collector need not walk it, then or later.
    gc.disable()
    async with serving(settings) as server:
        gc.freeze()
        gc.set_threshold(YOUNG_OBJECTS)
        gc.enable()
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, _reload, server)
        print(_start_up_text(server, settings), flush=True)
        await stop.wait()
    with suppress(BrokenPipeError):
        print("veilmq stopped", flush=True)


def _reload(server: Server) -> None:
    for listener in server.listeners:
        try:
            if listener.load_certificates():
                log.info("reloaded the certificates of %s", listener.url)
        except SettingsError as error:
            log.error("%s keeps its old certificates: %s", listener.url, error)


def _start_up_text(server: Server, settings: Settings) -> str:
    policy, count = server.policy, len(server.policy.reservations)
    unreserved = "open" if policy.reservations.allow_without_reservation else "closed"
    return "\n".join(
        [
            f"veilmq {version('veilmq')}",
            f"  data       {server.folder.path}",
            f"  broker     {server.upstream or 'embedded'}",
            f"  admin API  {server.addresses.http}",
            f"  authority  {settings.outside_authority.url or server.https or server.addresses.http}",
            f"  policy     reservations: {count}, mode: {policy.mode}, unreserved topics: {unreserved}",
            f"  access     {describe_access(settings, policy.directory)}",
            *["  OBSERVING  purposes, consent and views are counted, and not enforced"] * settings.observe,
            f"ready on {' '.join(listener.url for listener in server.listeners)}",
        ]
    )
