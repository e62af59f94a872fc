"""`Dialler` connects to the other broker, in the best protocol that it speaks."""

import asyncio
import ssl
from typing import NamedTuple

from veilmq.bridge.ends import KEEP_ALIVE, Down, RemoteEnd, reason_in
from veilmq.config.bridges import BridgeSettings
from veilmq.mqtt.codes import Reason, Version
from veilmq.mqtt.packets import Connack, Connect
from veilmq.mqtt.properties import Properties
from veilmq.text_file import read_text
from veilmq.transport.tls import client_context
from veilmq.upstream.access import explain_failure

CONNECT_SECONDS = 10
SESSION_SECONDS = 30 * 86_400
"""Both sessions outlast the bridge by this long, so that a removed bridge's queue ends by itself."""
WINDOW = 100
"""The most unacknowledged messages in one direction. A withdrawal cannot recall those."""
QOS_2_WINDOW = 10
"""No broker's Receive Maximum is likely to be lower, and at QoS 2 it is a fault to exceed it."""


class _Protocol(NamedTuple):
    setting: str
    version: Version
    as_bridge: bool
    """Mosquitto's extension of MQTT 3.1.1, which others have taken up: no echo, and the retain flag stays."""


_PROTOCOLS = (
    _Protocol("5", Version.V5, False),
    _Protocol("3.1.1", Version.V3_1_1, True),
    _Protocol("3.1.1", Version.V3_1_1, False),
)


class _NotSpoken(Down):
    pass


class Dialler:
    def __init__(self, settings: BridgeSettings, max_packet_size: int) -> None:
        """Raises `SettingsError` if a file cannot be used."""
        self._settings = settings
        self._address = settings.address
        self.window = QOS_2_WINDOW if settings.qos == 2 else WINDOW
        self._max_packet_size = max_packet_size
        files = settings.ca_file, settings.cert_file, settings.key_file
        self._tls = client_context(*files) if self._address.secure else None
        self._password = settings.password.get_secret_value() if settings.password else None
        if settings.password_file:
            self._password = read_text(settings.password_file, 1 << 15).rstrip("\n")

    async def dial(self) -> RemoteEnd:
        """Raises `Down`."""
        *better, plainest = (one for one in _PROTOCOLS if self._settings.version in (None, one.setting))
        for protocol in better:
            try:
                return await self._dial_in(protocol)
            except _NotSpoken:
                continue
        return await self._dial_in(plainest)

    async def _dial_in(self, protocol: _Protocol) -> RemoteEnd:
        echoes = protocol.version is not Version.V5 and not protocol.as_bridge
        remote, address = RemoteEnd(protocol.version, self._max_packet_size, echoes=echoes), self._address
        try:
            async with asyncio.timeout(CONNECT_SECONDS):
                await remote.loop.create_connection(lambda: remote, address.host, address.port, ssl=self._tls)
        except TimeoutError:
            raise Down(f"it cannot be reached within {CONNECT_SECONDS} seconds") from None
        except (OSError, ssl.SSLError, UnicodeError) as error:
            raise Down(explain_failure(error, "")) from None
        try:
            await self._log_in(remote, protocol)
        except BaseException:
            remote.disconnect()
            raise
        return remote

    async def _log_in(self, remote: RemoteEnd, protocol: _Protocol) -> None:
        settings = self._settings
        properties: Properties = {"session_expiry": SESSION_SECONDS, "receive_maximum": self.window}
        password = None if self._password is None else self._password.encode()
        request = Connect(
            settings.remote_client_id, protocol.version, False, KEEP_ALIVE, settings.username, password
        )
        request.properties, request.bridge = properties, protocol.as_bridge
        try:
            remote.connack = connack = await remote.ask(request, Connack, CONNECT_SECONDS)
        except Down as down:  # Many brokers just hang up on a version that they do not know.
            raise _NotSpoken(f"{down} before the login: check the url, and the client certificate") from None
        if connack.reason:
            kind = _NotSpoken if connack.reason == Reason.UNSUPPORTED_PROTOCOL_VERSION else Down
            raise kind(f"the other broker refused the connection: {reason_in(connack)}")
