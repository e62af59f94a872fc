"""Joins a socket to its gate, with one write to each socket in each turn of the loop."""

import asyncio
import socket
from contextlib import suppress
from typing import cast

from veilmq.gate.context import Services
from veilmq.gate.gate import Gate
from veilmq.mqtt.codes import Reason, Refusal

WRITE_BUFFER = 64 << 10
UNSENT_IN_KERNEL = 16 << 10
"""What has passed the decision cannot be called back, so little of it may wait in buffers."""
LINGER_SECONDS = 2


class Connections:
    def __init__(self, services: Services) -> None:
        self.services = services
        self.loop = asyncio.get_running_loop()
        self.open: set[Connection] = set()
        self.unflushed: list[Connection] = []
        self.none_open = asyncio.Event()

    def accept(self) -> "Connection":
        return Connection(self)

    def flush(self) -> None:
        unflushed, self.unflushed = self.unflushed, []
        for connection in unflushed:
            connection.flush()

    async def close(self) -> None:
        for connection in list(self.open):
            connection.gate.close(Refusal(Reason.SERVER_SHUTTING_DOWN, "the server is shutting down"))
        if self.open:
            self.none_open.clear()
            await self.none_open.wait()


class Connection(asyncio.Protocol):
    _transport: asyncio.Transport
    gate: Gate

    def __init__(self, connections: Connections) -> None:
        self._connections = connections
        self._frames: list[bytes] = []
        self._size = 0
        self._linger: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(WRITE_BUFFER)
        with suppress(OSError, AttributeError):
            tcp = transport.get_extra_info("socket")
            tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            tcp.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, UNSENT_IN_KERNEL)
        self._connections.open.add(self)
        self.gate = Gate(self._connections.services, self)

    def data_received(self, data: bytes) -> None:
        self.gate.receive(data)

    def pause_writing(self) -> None:
        self.gate.set_congested(True)

    def resume_writing(self) -> None:
        self.gate.set_congested(False)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._linger:
            self._linger.cancel()
        self._connections.open.discard(self)
        self.gate.connection_lost()
        if not self._connections.open:
            self._connections.none_open.set()

    def write(self, data: bytes, /) -> None:
        if not self._frames:
            connections = self._connections
            if not connections.unflushed:
                connections.loop.call_soon(connections.flush)
            connections.unflushed.append(self)
        self._frames.append(data)
        self._size += len(data)
        if self._size > WRITE_BUFFER:
            self.flush()

    def flush(self) -> None:
        frames, self._frames, self._size = self._frames, [], 0
        if frames and not self._transport.is_closing():
            self._transport.write(b"".join(frames))

    def set_reading(self, reading: bool, /) -> None:
        if not self._transport.is_closing():
            (self._transport.resume_reading if reading else self._transport.pause_reading)()

    def close(self) -> None:
        if self in self._connections.open:
            self.flush()
            self._transport.close()
            self._linger = self._connections.loop.call_later(LINGER_SECONDS, self._transport.abort)
