"""MQTT over WebSocket."""

import logging
from collections.abc import Callable, Sequence

from websockets.frames import CloseCode, Frame, Opcode
from websockets.http11 import Request
from websockets.protocol import State
from websockets.server import ServerProtocol
from websockets.typing import Subprotocol

from veilmq.errors import quoted
from veilmq.transport.layer import LayerError, Send

_SUBPROTOCOLS = ("mqtt", "mqttv3.1")
_SLACK = 1 << 16
"""A frame may hold the largest packet, and the start of the next."""

_quiet = logging.Logger("websockets", logging.CRITICAL)  # Its debug lines would show passwords.


class _Protocol(ServerProtocol):
    """Selects the subprotocol in a method, since a callback would form a reference cycle."""

    def select_subprotocol(self, subprotocols: Sequence[Subprotocol]) -> Subprotocol | None:
        return next((Subprotocol(name) for name in _SUBPROTOCOLS if name in subprotocols), None)


class WebSocketLayer:
    def __init__(
        self, below: Send, max_packet_size: int, origin_is_allowed: Callable[[str, str], bool]
    ) -> None:
        self.ended = self._spoke = False
        self._below = below
        self._origin_is_allowed = origin_is_allowed
        self._protocol = _Protocol(max_size=max_packet_size + _SLACK, logger=_quiet)

    def receive(self, data: bytes) -> bytes:
        try:
            return self._read_frames(self._handshake(data))
        finally:
            self._flush()

    def send(self, pieces: list[bytes]) -> None:
        """Sends one frame per packet, since some web clients can read nothing else."""
        if self._protocol.state is State.OPEN:
            for packet in pieces:
                self._protocol.send_binary(packet)
            self._flush()

    def close(self) -> None:
        if self._protocol.state is State.OPEN:
            self._protocol.send_close(CloseCode.NORMAL_CLOSURE)
            self._flush()
        # Break the reference cycles, since the garbage collector skips old objects.
        self._protocol.parser.close()
        self._protocol.parser_exc = self._protocol.handshake_exc = None

    def _handshake(self, data: bytes) -> bytes:
        """Reads the handshake line by line, so that no frame is parsed early. Returns the bytes after it."""
        if not self._spoke and not data[:1].isalpha():
            raise LayerError("it sent no WebSocket request: check the scheme and port in its URL")
        self._spoke = True
        protocol = self._protocol
        while data and protocol.state is State.CONNECTING:
            line, newline, data = data.partition(b"\n")
            protocol.receive_data(line + newline)
            for request in protocol.events_received():
                assert isinstance(request, Request)
                self._answer(request)
            _check(protocol.handshake_exc)
        return data

    def _answer(self, request: Request) -> None:
        protocol, host = self._protocol, ",".join(request.headers.get_all("Host"))
        for origin in request.headers.get_all("Origin"):
            if not self._origin_is_allowed(origin, host):
                text = "This page's origin is not in the listener's `origins`.\n"
                protocol.send_response(protocol.reject(403, text))
                raise LayerError(f"a web page at {quoted(origin)} is not in the listener's `origins`")
        protocol.send_response(protocol.accept(request))

    def _read_frames(self, data: bytes) -> bytes:
        """Frames are only a stream here: a packet may span several, and one may hold several packets."""
        protocol, chunks = self._protocol, []
        protocol.receive_data(data)
        for frame in protocol.events_received():
            assert isinstance(frame, Frame)
            if frame.opcode in (Opcode.BINARY, Opcode.CONT):
                chunks.append(frame.data)
            elif frame.opcode is Opcode.TEXT:
                if not protocol.eof_sent:
                    protocol.fail(CloseCode.UNSUPPORTED_DATA, "MQTT needs binary frames")
                raise LayerError("a WebSocket text frame came, and MQTT needs binary ones")  # [MQTT-6.0.0-1]
        _check(protocol.parser_exc)
        self.ended = protocol.state in (State.CLOSING, State.CLOSED)
        return b"".join(chunks)

    def _flush(self) -> None:
        if pieces := self._protocol.data_to_send():
            self._below(pieces)


def _check(fault: Exception | None) -> None:
    if fault:
        raise LayerError(f"WebSocket failed: {quoted(str(fault))}")
