"""Decides the broker's dialect, for all connections alike.

Every gateway goes by the answer to the same question, a CONNECT with no session expiry. So they agree with
each other, and with themselves after a restart, and nothing has to be stored.
"""

import asyncio
import secrets

from veilmq.mqtt.packets import Connect
from veilmq.mqtt.properties import Properties
from veilmq.upstream.access import UpstreamAccess
from veilmq.upstream.dialect import Dialect, settles_dialect
from veilmq.upstream.probe import Probe, ProbeError


class DialectDetector:
    def __init__(self, access: UpstreamAccess) -> None:
        self._access = access
        self._asking: asyncio.Task[Dialect | None] | None = None
        self._known: Dialect | None = None

    def forget(self) -> None:
        """Forgets the dialect, since another broker may answer after a failure."""
        self._known = None

    def at_once(self, connack: Properties, session_expiry: int) -> Dialect | None:
        """The dialect for a connection that has been accepted, or None if the broker must be asked first."""
        if settles_dialect(connack, session_expiry):
            self._known = Dialect.of(connack, self._access.escaping)
        elif self._known and not self._known.resembles_rabbitmq:
            self.forget()  # Another broker has taken its place.
        return self._known

    async def dialect(self, connect: Connect) -> Dialect | None:
        """Asks the broker if need be, with this client's login. None if it gives no answer."""
        if self._known is None:
            if self._asking is None or self._asking.done():  # Clients that come meanwhile share it.
                self._asking = asyncio.create_task(asyncio.to_thread(self._ask, connect))
            if found := await asyncio.shield(self._asking):
                self._known = found
        return self._known

    def _ask(self, connect: Connect) -> Dialect | None:
        name = f"veilmq{secrets.token_hex(8)}"
        try:
            probe = Probe(self._access, Connect(name, username=connect.username, password=connect.password))
        except ProbeError:
            return None
        probe.leave()
        return probe.dialect
