"""Starts the `[[bridges]]`. With several gateways, each bridge runs on one, and the others stand by."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack

from veilmq.address import Address, is_loopback
from veilmq.bridge.bridge import Bridge
from veilmq.bridge.state import ByGateway, is_run_by
from veilmq.config.settings import Settings
from veilmq.errors import Refusal, SettingsError
from veilmq.server.core import Core

ELECTION_SECONDS = 0.5


def make_bridges(settings: Settings, core: Core, own: list[Address]) -> list[Bridge]:
    """`own` has the addresses of this gateway and of its upstream."""
    bridges = []
    for one in settings.bridges:
        try:
            if any(_is_same(one.address, other) for other in own):
                raise SettingsError(f"{one.address} is this gateway or its upstream, so messages would loop")
            bridges.append(Bridge(one, core.services, core.auditor))
        except SettingsError as error:
            raise SettingsError(f"the bridge {one.name!r}: {error}") from None
    return bridges


async def start_alone(stack: AsyncExitStack, bridges: list[Bridge]) -> None:
    """Returns once the bridges have their sessions, so that no client's first message is missed."""
    for bridge in bridges:
        stack.push_async_callback(_stop, asyncio.create_task(bridge.run()))
    for bridge in bridges:
        await bridge.is_queueing.wait()


async def start_elected(
    stack: AsyncExitStack, bridges: list[Bridge], number: int, gateways: Callable[[], Awaitable[ByGateway]]
) -> None:
    """If two gateways ever ran one bridge at once, each broker would still give its session to only one."""
    running: dict[str, asyncio.Task[None]] = {}

    async def elect() -> None:
        try:
            found = await gateways()
        except Refusal:
            return  # Unless the lease lapses, each gateway goes on as it is.
        for bridge in bridges:
            is_ours = is_run_by(number, bridge.name, found)
            if is_ours and bridge.name not in running:
                running[bridge.name] = asyncio.create_task(bridge.run())
                await bridge.is_queueing.wait()
            elif not is_ours and bridge.name in running:
                await _stop(running.pop(bridge.name))

    async def keep_electing() -> None:
        while True:
            await asyncio.sleep(ELECTION_SECONDS)
            await elect()

    async def stop_all() -> None:
        await asyncio.gather(*map(_stop, running.values()))

    if bridges:
        stack.push_async_callback(stop_all)
        await elect()
        stack.push_async_callback(_stop, asyncio.create_task(keep_electing()))


def problems(bridges: list[Bridge]) -> list[str]:
    """Anyone can read these at `/healthz`, so they name no topic and no address."""
    failing = (one for one in bridges if one.problem())
    return [f"the bridge {one.name} is down, or one of its subscriptions is refused" for one in failing]


async def _stop(task: asyncio.Task[None]) -> None:
    task.cancel()
    await asyncio.wait([task])


def _is_same(remote: Address, own: Address) -> bool:
    is_here = is_loopback(remote.host) and (is_loopback(own.host) or own.host in ("0.0.0.0", "::"))
    return remote.port == own.port and (is_here or remote.host == own.host)
