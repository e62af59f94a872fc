"""A client's connection with a PROXY header, TLS or WebSocket between the socket and the gate."""

import asyncio
from collections.abc import Callable

from veilmq.steps import ignore
from veilmq.transport.connection import Connection, Connections
from veilmq.transport.layer import Layer, LayerError, Send

MAX_UNREAD_REPLIES = 1 << 20
"""Bytes that the layers write by themselves, such as pongs, to a peer that is not reading."""


class LayeredConnection(Connection):
    """A connection with a PROXY header, TLS or WebSocket between the socket and the gate."""

    def __init__(self, connections: Connections, build: Callable[["LayeredConnection", int], None]) -> None:
        super().__init__(connections)
        self._build = build
        self._layers: list[Layer] = []
        self._to_top_layer: Send = super()._send
        self._unread_replies = 0
        self._ended = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._build(self, self._connections.services.limits.packet_size)

    def add_layer(self, make: Callable[[Send], Layer]) -> None:
        self._layers.append(layer := make(self._to_top_layer))
        self._to_top_layer = layer.send

    def learn_address(self, address: str) -> None:
        self.address = address

    def learn_name(self, certified_name: str) -> None:
        self.certified_name = certified_name

    def data_received(self, data: bytes) -> None:
        if self._linger or self._ended:  # Past its end, a layer would only pile the bytes up.
            return
        buffered = self._transport.get_write_buffer_size()
        try:
            for layer in self._layers:
                data = layer.receive(data) if data else data
            replies = self._transport.get_write_buffer_size() - buffered
            self._unread_replies = self._unread_replies + replies if buffered else 0
            if self._unread_replies > MAX_UNREAD_REPLIES:
                raise LayerError("the client keeps sending requests, and reads no answers")
        except LayerError as error:
            detail = f"{error} (from {self.address})"
            self._connections.services.incidents.report("connection refused", "", detail)
            self.gate.connection_lost()
            self.close()
            return
        if data:
            self.gate.receive(data)
        if any(layer.ended for layer in self._layers):
            self._ended = True
            self.gate.connection_lost()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._close_layers()
        # Break the reference cycles, since the garbage collector skips old objects.
        self._layers, self._to_top_layer = [], ignore

    def close(self) -> None:
        self.flush()
        self._close_layers()
        super().close()

    def _close_layers(self) -> None:
        for layer in reversed(self._layers):
            layer.close()

    def _send(self, pieces: list[bytes]) -> None:
        self._to_top_layer(pieces)
