"""Puts the server together, and takes it apart in the reverse order."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, TypeVar

from veilmq.authority.registry import Gateway
from veilmq.authority.service import Authority
from veilmq.blind.notary import Notary
from veilmq.doctor.checks import examine
from veilmq.errors import SettingsError
from veilmq.folder import Addresses, DataFolder
from veilmq.gate.context import Services
from veilmq.gate.doorway import Doorway
from veilmq.gate.roster import Roster
from veilmq.gate.sessions import Sessions
from veilmq.identity.service import Identity
from veilmq.policy.commands import Parser
from veilmq.policy.engine import Policy
from veilmq.server import sockets
from veilmq.server.auditor import Auditor
from veilmq.server.brokers import start_broker
from veilmq.server.clock import LoopClock
from veilmq.server.connection import Connections
from veilmq.server.guests import check_exposure, guests_of
from veilmq.server.http import start_http
from veilmq.server.identity import GateAuthenticator, start_identity
from veilmq.server.incidents import IncidentLog
from veilmq.server.listeners import Listener
from veilmq.server.privacy import start_privacy
from veilmq.server.provider import provide_services
from veilmq.server.settings import Settings
from veilmq.server.upstream import UpstreamAccess
from veilmq.store.backup import complete_restore
from veilmq.store.database import Database, Stored
from veilmq.web.common import Backend

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Server:
    addresses: Addresses
    folder: DataFolder
    policy: Policy
    identity: Identity
    listeners: list[Listener]
    upstream: UpstreamAccess | None
    https: str | None
    """The authority's, if it has a certificate."""


@asynccontextmanager
async def serving(settings: Settings) -> AsyncIterator[Server]:
    upstream = UpstreamAccess.of(settings)
    folder = DataFolder(settings.data)
    async with AsyncExitStack() as stack:
        stack.enter_context(folder.held())
        complete_restore(folder.path)
        database = Database(folder.database)
        stack.callback(database.close)
        stored = database.open(settings.stated_policy())
        check_exposure(
            settings, closed=stored.policy.directory.closed or bool(settings.outside_authority.url)
        )
        listeners = _open_listeners(stack, settings, upstream)
        http_socket = stack.enter_context(
            sockets.listen(settings.http_host, settings.http_port, "--http-port")
        )
        addresses = Addresses(listeners[0].url, sockets.url_of("http", http_socket))

        urls = [listener.url for listener in listeners]
        services, auditor, authority = _start_core(stack, settings, database, stored, urls, upstream)
        identity, committer = authority.identity, auditor.committer
        privacy = start_privacy(stack, services, auditor, identity.users, upstream)
        await provide_services(stack, settings, authority, committer)
        connections = Connections(services)
        stack.push_async_callback(connections.close)
        for listener in listeners:
            accept = partial(listener.accept, connections)
            accepting = await connections.loop.create_server(
                accept, sock=listener.socket, backlog=sockets.BACKLOG
            )
            stack.callback(accepting.close)

        backend = Backend(
            services.policy,
            settings.limits,
            settings.syntax,
            identity,
            committer.confirm,
            auditor,
            examine=lambda: [asdict(finding) for finding in examine(upstream)],
        )
        https = await start_http(
            stack, settings.authority, backend, privacy, authority, folder.ensure_token(), http_socket
        )
        if settings.geo:
            from veilmq.server.geo import start_geo

            await start_geo(stack, connections, folder.path)
        folder.announce(Addresses(*map(sockets.from_this_machine, (addresses.mqtt, addresses.http))))
        yield Server(addresses, folder, services.policy, identity, listeners, upstream, https)


def _open_listeners(
    stack: AsyncExitStack, settings: Settings, upstream: UpstreamAccess | None
) -> list[Listener]:
    listeners = []
    plain = settings.plain_listener
    for one in filter(None, (plain, *settings.listeners)):
        listeners.append(listener := Listener(one, "--port" if one is plain else "its url in [[listeners]]"))
        stack.enter_context(listener.socket)
        if upstream and sockets.leads_to(upstream.address, listener.socket):
            raise SettingsError(
                f"the upstream {upstream} is this server itself: give the gateway another port"
            )
    return listeners


def _start_core(
    stack: AsyncExitStack,
    settings: Settings,
    database: Database,
    stored: Stored,
    urls: list[str],
    upstream: UpstreamAccess | None,
) -> tuple[Services, Auditor, Authority]:
    clock = LoopClock()
    policy = Policy(
        stored.policy,
        guests_of(settings),
        time.time,
        prohibit_ancestors=settings.prohibit_ancestors,
        require_stamp=settings.require_stamp,
        observing=settings.observe,
    )
    incidents = IncidentLog(clock)
    stack.callback(incidents.sum_up)
    auditor = Auditor(
        stack,
        settings,
        database,
        policy,
        lambda change, revision: authority.apply(change, revision, services.apply),
    )
    committer = auditor.committer
    sessions = Sessions(stored.sessions, committer, settings.limits, clock, incidents)
    identity = start_identity(stack, settings, policy.directory, urls, committer.confirm)
    gateway = Gateway(settings.system_name, list(identity.audience.urls))
    lifetime = settings.authority.token_lifetime
    authority = Authority(stored.registry, identity, gateway, lifetime, committer.confirm)
    services = Services(
        policy=policy,
        parser=Parser(settings.syntax, settings.limits),
        sessions=sessions,
        store=committer,
        roster=Roster(),
        tally=auditor.tally,
        doorway=Doorway(clock),
        authenticator=GateAuthenticator(identity),
        notary=Notary(),
        broker=start_broker(stack, settings, upstream, clock, incidents),
        limits=settings.limits,
        clock=clock,
        incidents=incidents,
        per_packet=settings.per_packet,
    )
    return services, auditor, authority


def run(main: Coroutine[Any, Any, T]) -> T:
    with asyncio.Runner(loop_factory=_loop_factory()) as runner:
        return runner.run(main)


def _loop_factory() -> Callable[[], asyncio.AbstractEventLoop]:
    try:
        import uvloop
    except ImportError:
        return asyncio.new_event_loop
    return uvloop.new_event_loop
