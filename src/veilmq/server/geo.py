"""Runs the geofence backend inside the server. It is a client like any other, on a socket pair."""

import asyncio
import logging
import socket
from concurrent.futures import Future
from contextlib import AsyncExitStack
from pathlib import Path
from threading import Thread

from veilmq.errors import Refused, VeilmqError
from veilmq.geo import wire
from veilmq.geo.service import PURPOSE, Access, Service
from veilmq.geo.state import Settings
from veilmq.identity.service import Identity
from veilmq.mqtt.codes import Refusal
from veilmq.policy.rights import Rights
from veilmq.server.connection import Connection, Connections

USER = "veilmq-geo"
TOKEN_SECONDS = 366 * 86_400
RIGHTS = Rights(
    publish=(f"{wire.NOTICES}/#",),
    subscribe=tuple(f"{topic}/#" for topic in (wire.POSITIONS, wire.INTERESTS, wire.FENCES, wire.OWNTRACKS)),
    purposes=(PURPOSE,),
)

log = logging.getLogger("veilmq.geo")


async def start_geo(
    stack: AsyncExitStack, connections: Connections, identity: Identity, folder: Path
) -> None:
    loop, ready = connections.loop, Future[None]()

    def dial() -> socket.socket:
        ours, theirs = socket.socketpair()
        accepting = loop.connect_accepted_socket(lambda: Connection(connections), theirs)
        asyncio.run_coroutine_threadsafe(accepting, loop).result()
        return ours

    def login() -> tuple[str | None, str | None]:
        """A token would make a user, and so close an open server."""
        if not identity.directory.closed:
            return None, None
        try:
            minting = identity.mint.login_token(USER, RIGHTS, TOKEN_SECONDS)
            return USER, asyncio.run_coroutine_threadsafe(minting, loop).result().text
        except Refusal as refusal:
            raise Refused(refusal.text) from None

    def run() -> None:
        try:
            service.run(lambda _: ready.set_result(None))
        except Exception as error:
            if not ready.done():
                ready.set_exception(error)
            else:
                log.error(
                    "the geofence backend has stopped: %s", error, exc_info=not isinstance(error, VeilmqError)
                )

    async def stop() -> None:
        service.stop.set()
        await asyncio.to_thread(thread.join)

    service, thread = Service(Access(dial, login), Settings(), folder), Thread(target=run, name="veilmq-geo")
    thread.start()
    stack.push_async_callback(stop)
    await asyncio.wrap_future(ready)
