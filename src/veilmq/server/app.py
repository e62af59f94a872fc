"""Puts the server together, and takes it apart in the reverse order."""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from veilmq.broker.broker import Broker
from veilmq.gate.context import Services
from veilmq.gate.sessions import Sessions
from veilmq.policy.changes import Clear, PolicyChange
from veilmq.policy.commands import Parser
from veilmq.policy.engine import Policy
from veilmq.server import sockets
from veilmq.server.anonymous import Anonymous
from veilmq.server.clock import LoopClock
from veilmq.server.committer import Committer
from veilmq.server.connection import Connections
from veilmq.server.folder import Addresses, DataFolder
from veilmq.server.incidents import IncidentLog
from veilmq.server.settings import Settings
from veilmq.store.database import Database
from veilmq.web.api import Backend
from veilmq.web.app import serving_http

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Server:
    addresses: Addresses
    folder: DataFolder
    policy: Policy
    anonymous: Anonymous


@asynccontextmanager
async def serving(settings: Settings) -> AsyncIterator[Server]:
    anonymous = Anonymous(settings)
    folder = DataFolder(settings.data)
    async with AsyncExitStack() as stack:
        stack.enter_context(folder.held())
        mqtt_socket = stack.enter_context(sockets.listen(settings.host, settings.port, "--port"))
        http_socket = stack.enter_context(
            sockets.listen(settings.http_host, settings.http_port, "--http-port")
        )
        addresses = Addresses(sockets.url_of("mqtt", mqtt_socket), sockets.url_of("http", http_socket))

        database = Database(folder.database)
        stack.callback(database.close)
        stored = database.open(settings.stated_policy())
        policy = Policy(stored.policy, prohibit_ancestors=settings.prohibit_ancestors)

        def apply(change: PolicyChange, revision: int) -> None:
            policy.apply(change, revision)
            if isinstance(change, Clear):
                sessions.retire_all_subscriptions()

        clock = LoopClock()
        incidents = IncidentLog(clock)
        stack.callback(incidents.sum_up)
        committer = Committer(database, apply)
        stack.push_async_callback(committer.close)
        sessions = Sessions(stored.sessions, committer, clock, incidents)
        services = Services(
            policy=policy,
            parser=Parser(settings.syntax, settings.limits),
            sessions=sessions,
            store=committer,
            authenticator=anonymous,
            open_upstream=Broker(settings.limits, clock, incidents).connect,
            limits=settings.limits,
            clock=clock,
            incidents=incidents,
        )

        connections = Connections(services)
        stack.push_async_callback(connections.close)
        loop = asyncio.get_running_loop()
        listener = await loop.create_server(connections.accept, sock=mqtt_socket, backlog=sockets.BACKLOG)
        stack.callback(listener.close)

        backend = Backend(policy, settings.limits, settings.syntax, anonymous.principal, committer.confirm)
        await stack.enter_async_context(serving_http(backend, folder.ensure_token(), http_socket))
        folder.announce(Addresses(*map(sockets.from_this_machine, (addresses.mqtt, addresses.http))))
        yield Server(addresses, folder, policy, anonymous)


def run(main: Coroutine[Any, Any, T]) -> T:
    with asyncio.Runner(loop_factory=_loop_factory()) as runner:
        return runner.run(main)


def _loop_factory() -> Callable[[], asyncio.AbstractEventLoop]:
    try:
        import uvloop
    except ImportError:
        return asyncio.new_event_loop
    return uvloop.new_event_loop
