"""The listeners that accept MQTT clients, each with the layers that its settings ask for."""

import socket
import ssl
from contextlib import AsyncExitStack
from ipaddress import ip_address
from urllib.parse import urlsplit

from veilmq.address import Address, is_loopback
from veilmq.config.settings import ListenerSettings, Settings
from veilmq.errors import SettingsError
from veilmq.transport import sockets
from veilmq.transport.connection import Connection, Connections, LayeredConnection
from veilmq.transport.proxy import ProxyLayer
from veilmq.transport.tls import TlsLayer, server_context


class Listener:
    def __init__(self, settings: ListenerSettings, port_setting: str, *, shared: bool = False) -> None:
        self._settings = settings
        self._address = address = settings.address
        self._tls: ssl.SSLContext | None = None
        self.load_certificates()
        self.socket: socket.socket = sockets.listen(address.host, address.port, port_setting, shared=shared)
        self.url = sockets.url_of(address.scheme, self.socket)

    def load_certificates(self) -> bool:
        """Loads the certificates for new connections. Open connections keep the old ones."""
        settings = self._settings
        if settings.cert_file:
            required = settings.client_certificate == "required"
            files = settings.cert_file, settings.key_file, settings.client_ca_file
            self._tls = server_context(*files, certificate_required=required)
        return self._tls is not None

    def accept(self, connections: Connections) -> Connection:
        if self._address.scheme == "mqtt" and not self._settings.proxies:
            return Connection(connections)
        return LayeredConnection(connections, self._build_layers)

    def _build_layers(self, connection: LayeredConnection, max_packet_size: int) -> None:
        peer = connection.address
        if peer and any(ip_address(peer) in network for network in self._settings.proxies):
            connection.add_layer(lambda below: ProxyLayer(below, connection.learn_address))
        if context := self._tls:
            connection.add_layer(lambda below: TlsLayer(below, context, connection.learn_name))
        if self._address.websocket:
            from veilmq.transport.websocket import WebSocketLayer

            is_allowed = self._origin_is_allowed
            connection.add_layer(lambda below: WebSocketLayer(below, max_packet_size, is_allowed))

    def _origin_is_allowed(self, origin: str, host: str) -> bool:
        """Checks a browser's Origin, since any web page can open a socket to a trusting local server."""
        origins = [listed.lower().rstrip("/") for listed in self._settings.origins]
        if "*" in origins or origin.lower() in origins or self._is_own(origin, host):
            return True
        return not origins and (not self._settings.on_loopback or is_loopback(_hostname(origin)))

    def _is_own(self, origin: str, host: str) -> bool:
        """Whether the origin is the listener itself, as paho sends. Without TLS, DNS could fake that."""
        if self._address.secure:
            return origin == f"https://{host}"
        return origin == f"http://{host}" and _needs_no_dns(_hostname(origin))


def _hostname(origin: str) -> str:
    try:
        return urlsplit(origin).hostname or ""
    except ValueError:
        return ""


def _needs_no_dns(hostname: str) -> bool:
    try:
        ip_address(hostname)
    except ValueError:
        return hostname == "localhost"
    return True


def open_listeners(
    stack: AsyncExitStack, settings: Settings, upstream: Address | None, *, shared: bool = False
) -> list[Listener]:
    listeners = []
    plain = settings.plain_listener
    for one in filter(None, (plain, *settings.listeners)):
        port_setting = "--port" if one is plain else "its url in [[listeners]]"
        listeners.append(listener := Listener(one, port_setting, shared=shared))
        stack.enter_context(listener.socket)
        if upstream and sockets.leads_to(upstream, listener.socket):
            text = f"the upstream {upstream} is this server itself: give the gateway another port"
            raise SettingsError(text)
    return listeners
