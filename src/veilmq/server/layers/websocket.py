"""MQTT over WebSocket."""

import logging
from collections.abc import Callable, Sequence

from websockets.frames import CloseCode, Frame, Opcode
from websockets.http11 import Request
from websockets.protocol import State
from websockets.server import ServerProtocol
from websockets.typing import Subprotocol

from veilmq.mqtt.codes import quoted
from veilmq.server.layers import Broken, Send

_SUBPROTOCOLS = ("mqtt", "mqttv3.1")
_SLACK = 1 << 16
"""A frame may hold the largest packet, and the start of the next."""

_quiet = logging.Logger("websockets", logging.CRITICAL)  # Its debug lines would show passwords.


class WebSocketLayer:
    def __init__(self, below: Send, max_packet_size: int, origin_is_allowed: Callable[[str], bool]) -> None:
        self.ended = False
        self._below = below
        self._origin_is_allowed = origin_is_allowed
        self._protocol = ServerProtocol(
            select_subprotocol=_select, max_size=max_packet_size + _SLACK, logger=_quiet
        )

    def receive(self, data: bytes) -> bytes:
        """Frames are only a stream here: a packet may span several, and one may hold several packets."""
        protocol, chunks = self._protocol, []
        protocol.receive_data(data)
        try:
            for event in protocol.events_received():
                if isinstance(event, Request):
                    self._answer(event)
                elif isinstance(event, Frame) and event.opcode in (Opcode.BINARY, Opcode.CONT):
                    chunks.append(event.data)
                elif isinstance(event, Frame) and event.opcode is Opcode.TEXT:
                    protocol.fail(CloseCode.UNSUPPORTED_DATA, "MQTT needs binary frames")
                    raise Broken("a WebSocket text frame came, and MQTT needs binary ones")  # [MQTT-6.0.0-1]
            if fault := protocol.handshake_exc or protocol.parser_exc:
                raise Broken(f"WebSocket failed: {quoted(str(fault))}")
        finally:
            self._flush()
        self.ended = protocol.state in (State.CLOSING, State.CLOSED)
        return b"".join(chunks)

    def send(self, pieces: list[bytes]) -> None:
        """One frame for each packet, since some web clients can read nothing else."""
        if self._protocol.state is State.OPEN:
            for packet in pieces:
                self._protocol.send_binary(packet)
            self._flush()

    def close(self) -> None:
        if self._protocol.state is State.OPEN:
            self._protocol.send_close(CloseCode.NORMAL_CLOSURE)
            self._flush()

    def _answer(self, request: Request) -> None:
        protocol = self._protocol
        for origin in request.headers.get_all("Origin"):
            if not self._origin_is_allowed(origin):
                protocol.send_response(
                    protocol.reject(403, "This page's origin is not in the listener's `origins`.\n")
                )
                raise Broken(f"a web page at {quoted(origin)} is not in the listener's `origins`")
        protocol.send_response(protocol.accept(request))

    def _flush(self) -> None:
        if pieces := self._protocol.data_to_send():
            self._below(pieces)


def _select(_: ServerProtocol, offered: Sequence[Subprotocol]) -> Subprotocol | None:
    return next((Subprotocol(name) for name in _SUBPROTOCOLS if name in offered), None)
