"""The two ends of a bridge: a socket to the other broker, and a gate in this process."""

import asyncio
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar, cast

from veilmq.gate.context import Services
from veilmq.gate.gate import Gate
from veilmq.mqtt.codes import Version, Violation, describe
from veilmq.mqtt.encode import encode
from veilmq.mqtt.packets import (
    MAX_PACKET_ID,
    Ack,
    Connack,
    Disconnect,
    InvalidPublish,
    Packet,
    Pingreq,
    Publish,
)
from veilmq.mqtt.stream import Decoder
from veilmq.mqtt.wire import MAX_VARINT
from veilmq.steps import ignore
from veilmq.transport.coalescing import WRITE_BUFFER
from veilmq.transport.connection import UNSENT_IN_KERNEL
from veilmq.upstream.access import explain_failure

ANSWER_SECONDS = 30
KEEP_ALIVE = 30

P = TypeVar("P", bound=Packet)
Traffic = Publish | InvalidPublish | Ack


class Down(Exception):
    """The bridge is not connected. The text gives the cause."""


class End:
    """An MQTT client's side of one connection. What it sends in one turn of the event loop is one write."""

    def __init__(self, name: str, version: Version, max_packet_size: int) -> None:
        self.name = name
        self.version = version
        self.connack = Connack()
        self.loop = asyncio.get_running_loop()
        self.lost: asyncio.Future[str] = self.loop.create_future()
        self.heard_at = self.loop.time()
        self.on_congestion: Callable[[bool], None] = ignore
        self._decoder = Decoder(max_packet_size, version, from_broker=True)
        self._frames: list[bytes] = []
        self._size = 0
        self._early: list[Traffic] = []
        self._on_traffic: Callable[[Traffic], None] = self._early.append
        self._answers: dict[type, asyncio.Future[Packet]] = {}

    @property
    def receive_maximum(self) -> int:
        return self.connack.properties.get("receive_maximum", MAX_PACKET_ID)

    @property
    def max_packet_size(self) -> int:
        return self.connack.properties.get("maximum_packet_size", MAX_VARINT)

    def relay_to(self, on_traffic: Callable[[Traffic], None]) -> None:
        """Hands over the messages and acknowledgements that have come so far, and all later ones."""
        self._on_traffic = on_traffic
        for packet in self._early:
            on_traffic(packet)
        self._early.clear()

    def send(self, packet: Packet) -> None:
        self.send_frame(encode(packet, self.version))

    def send_frame(self, frame: bytes) -> None:
        if not self._frames:
            self.loop.call_soon(self._flush)
        self._frames.append(frame)
        self._size += len(frame)

    async def ask(self, request: Packet, kind: type[P], seconds: float = ANSWER_SECONDS) -> P:
        answer = self._answers[kind] = self.loop.create_future()
        self.send(request)
        await asyncio.wait([answer, self.lost], timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
        if answer.done():
            return cast(P, answer.result())
        self.fail(f"{self.name} did not answer a {type(request).__name__.upper()} within {seconds:g} seconds")
        raise Down(self.lost.result())

    def fail(self, cause: str) -> None:
        if not self.lost.done():
            self._on_traffic = self.on_congestion = ignore
            self.lost.set_result(cause)

    def disconnect(self) -> None:
        self.send(Disconnect())
        self._flush()
        self.fail("the bridge has stopped")

    def _receive(self, data: bytes) -> None:
        self.heard_at = self.loop.time()
        try:
            for packet in self._decoder.feed(data):
                if isinstance(packet, Traffic):
                    self._on_traffic(packet)
                elif isinstance(packet, Disconnect):
                    self.fail(f"{self.name} ended the connection: {reason_in(packet)}")
                elif answer := self._answers.pop(type(packet), None):
                    answer.set_result(packet)
        except Violation as violation:
            self.fail(f"{self.name} sent a malformed packet ({violation.text})")

    def _flush(self) -> None:
        frames, self._frames, self._size = self._frames, [], 0
        if frames and not self.lost.done():
            self._write(b"".join(frames))

    def _write(self, data: bytes) -> None:
        raise NotImplementedError


class RemoteEnd(End, asyncio.Protocol):
    _transport: asyncio.Transport

    def __init__(self, version: Version, max_packet_size: int, *, echoes: bool) -> None:
        super().__init__("the other broker", version, max_packet_size)
        self.echoes = echoes
        """Whether the broker sends the bridge's own messages back, and clears a live one's retain flag."""
        self.has_hung_up = False
        self._ping_at = 0.0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(WRITE_BUFFER)
        with suppress(OSError, AttributeError):  # A message that has been allowed cannot be recalled.
            connection = transport.get_extra_info("socket")
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, UNSENT_IN_KERNEL)

    def data_received(self, data: bytes) -> None:
        self._receive(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self.has_hung_up = not self.lost.done()
        self.fail(
            f"the connection was lost: {explain_failure(exc, '')}" if exc else "the connection was closed"
        )

    def ping_if_due(self) -> None:
        """Pings on a timer, since messages at QoS 0 get no answer that would show the broker to be there."""
        if self.loop.time() >= self._ping_at:
            self._ping_at = (
                self.loop.time() + (self.connack.properties.get("server_keep_alive") or KEEP_ALIVE) / 3
            )
            self.send(Pingreq())

    def pause_writing(self) -> None:
        self.on_congestion(True)

    def resume_writing(self) -> None:
        self.on_congestion(False)

    def send_frame(self, frame: bytes) -> None:
        super().send_frame(frame)
        if self._size > WRITE_BUFFER:
            self._flush()

    def set_congested(self, congested: bool) -> None:
        if self._transport.is_closing():
            return
        if congested:
            self._transport.pause_reading()
        else:
            self._transport.resume_reading()

    def disconnect(self) -> None:
        super().disconnect()
        self._transport.abort()  # What is still buffered must not go out later, under other rules.

    def _write(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._transport.write(data)


class LocalEnd(End):
    """It is the gate's transport too. It writes only between turns, so that the gate is never re-entered."""

    def __init__(self, services: Services, principal: str, *, receives: bool) -> None:
        super().__init__("the gateway", Version.V5, MAX_VARINT)
        self.address = "this process"
        self.certified_name: str | None = None
        self.built_in: str | None = principal
        self._gate = Gate(services, self, receives=receives)

    def write(self, data: bytes, /) -> None:
        self._receive(data)

    def set_reading(self, reading: bool, /) -> None:
        self.on_congestion(not reading)

    def close(self) -> None:
        self.fail("the gateway closed the bridge's session")

    def set_congested(self, congested: bool) -> None:
        self._gate.set_congested(congested)

    def disconnect(self) -> None:
        super().disconnect()
        self._gate.connection_lost()
        del self._gate  # Break the reference cycle, since the garbage collector skips old objects.

    def _write(self, data: bytes) -> None:
        self._gate.receive(data)


def reason_in(packet: Connack | Disconnect | Ack) -> str:
    return packet.properties.get("reason_string", describe(packet.reason))[:200]
