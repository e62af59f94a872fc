"""The interface of the layers between a socket and MQTT: PROXY, TLS and WebSocket. None does I/O."""

from collections.abc import Callable
from typing import Protocol

Send = Callable[[list[bytes]], None]
"""Hands pieces to the layer below. For WebSocket, each piece is one packet."""


class LayerError(Exception):
    """The peer does not speak this layer's protocol, and the connection must end."""


class Layer(Protocol):
    ended: bool
    """Whether the peer has said, within this layer, that it has finished."""

    def receive(self, data: bytes) -> bytes: ...

    def send(self, pieces: list[bytes]) -> None: ...

    def close(self) -> None: ...
