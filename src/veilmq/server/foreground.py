"""The server as a process of its own: start-up text, logs and signals."""

import asyncio
import gc
import logging
import resource
import signal
from contextlib import suppress
from importlib.metadata import version

from veilmq.server.app import Server, run, serving
from veilmq.server.settings import Settings


def serve(settings: Settings) -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("veilmq").setLevel(settings.log_level.upper())
    with suppress(ValueError, OSError):
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    run(_serve_until_signalled(settings))


async def _serve_until_signalled(settings: Settings) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with serving(settings) as server:
        gc.freeze()  # What was loaded at start-up stays, and the collector need not walk it again and again.
        print(_start_up_text(server, settings), flush=True)
        await stop.wait()
    with suppress(BrokenPipeError):
        print("veilmq stopped", flush=True)


def _start_up_text(server: Server, settings: Settings) -> str:
    policy, count = server.policy, len(server.policy.reservations)
    unreserved = "open" if policy.reservations.allow_without_reservation else "closed"
    if not settings.on_loopback:
        access = "anyone who can reach the port may connect, with the rights in [anonymous]"
    elif server.anonymous.principal.admin:
        access = "open: anonymous clients on this machine have all rights outside $ topics"
    else:
        access = "anonymous clients on this machine have the rights in [anonymous]"
    return "\n".join(
        [
            f"veilmq {version('veilmq')}",
            f"  data       {server.folder.path}",
            f"  admin API  {server.addresses.http}",
            f"  policy     reservations: {count}, mode: {policy.mode}, unreserved topics: {unreserved}",
            f"  access     {access}",
            f"ready on {server.addresses.mqtt}",
        ]
    )
