"""The client's end of each kind of listener, with full control of the bytes."""

import socket
import ssl
from contextlib import suppress

from websockets.frames import Frame, Opcode

from tests.support.raw import MARKER, Raw
from tests.support.waiting import DEADLINE
from veilmq.address import Address

SCHEMES = ["mqtt", "mqtts", "ws", "wss"]
PROXY_LINE = b"PROXY TCP4 192.0.2.7 192.0.2.1 50000 1883\r\n"


def frame(data, opcode=Opcode.BINARY, fin=True):
    return Frame(opcode, data, fin).serialize(mask=True)


def upgrade(host, origin=None, subprotocol="mqtt"):
    lines = ["GET /mqtt HTTP/1.1", f"Host: {host}", "Upgrade: websocket", "Connection: Upgrade"]
    lines += ["Sec-WebSocket-Version: 13", f"Sec-WebSocket-Key: {'A' * 22}=="]
    lines += [f"Origin: {origin}"] * bool(origin)
    lines += [f"Sec-WebSocket-Protocol: {subprotocol}"] * bool(subprotocol)
    return "\r\n".join([*lines, "", ""]).encode()


def to_the_end(sock):
    data = b""
    with suppress(ConnectionResetError):
        while chunk := sock.recv(1 << 16):
            data += chunk
    return data


class WebSocket:
    """Looks like a socket. Each `sendall` is one frame, and so is each `recv`."""

    def __init__(self, below, request):
        self.below, self.setsockopt, self.close = below, below.setsockopt, below.close
        self.close_code = None
        below.sendall(request)
        self.response = b""
        while not self.response.endswith(b"\r\n\r\n"):
            self.response += self._exactly(1)
        self.status = int(self.response.split()[1])

    def sendall(self, data):
        self.below.sendall(frame(data))

    def recv(self, _=None):
        first, size = self._exactly(2)
        if size >= 126:
            size = int.from_bytes(self._exactly(2 if size == 126 else 8))
        data = self._exactly(size)
        if first == 0x80 | Opcode.CLOSE:
            self.close_code = int.from_bytes(data[:2])
            return b""
        assert first == 0x80 | Opcode.BINARY
        return data

    def _exactly(self, size):
        data = b""
        while len(data) < size:
            if not (chunk := self.below.recv(size - len(data))):
                raise ConnectionResetError
            data += chunk
        return data


class Door:
    """One listener of a running server."""

    def __init__(self, url, ca_file, cleanup, gateway):
        self.url, self.address, self.gateway, self._cleanup = url, Address.parse(url), gateway, cleanup
        self.port, self._ca_file = self.address.port, ca_file

    def tls(self, identity=None):
        context = ssl.create_default_context(cafile=self._ca_file)
        if identity:
            context.load_cert_chain(*identity)
        return context

    def tcp(self):
        sock = self._cleanup.enter_context(socket.create_connection(("127.0.0.1", self.port), DEADLINE))
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return sock

    def stream(self, first=(), identity=None):
        """`first` is the pieces to send before any handshake."""
        sock = self.tcp()
        for piece in first:
            sock.sendall(piece)
        if not self.address.secure:
            return sock
        return self._cleanup.enter_context(self.tls(identity).wrap_socket(sock, server_hostname="127.0.0.1"))

    def wire(self, first=(), identity=None, host=None, **headers):
        sock = self.stream(first, identity)
        request = upgrade(host or f"127.0.0.1:{self.port}", **headers)
        return WebSocket(sock, request) if self.address.websocket else sock

    def socket(self, version=5, **options):
        return Raw(self.port, version, self.wire(**options))

    def client(self, version=5, **options):
        client = self.socket(version, **options).connect()
        assert client.connack.reason == 0, client.connack
        return client

    def reader(self, *filters, **options):
        client = self.client(**options)
        assert all(code < 0x80 for code in client.subscribe(*filters, MARKER)), client.suback
        return client
