"""`Listener` is an MQTT client that only subscribes. It speaks MQTT 5, or 3.1.1 to a broker that lacks it."""

import secrets
import ssl
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from veilmq.address import Address
from veilmq.client.batch.connection import open_socket
from veilmq.errors import Refused, Unreachable, quoted
from veilmq.mqtt import packets
from veilmq.mqtt.codes import FAILURE, Reason, Version, Violation, describe
from veilmq.mqtt.encode import encode
from veilmq.mqtt.packets import Packet, Publish
from veilmq.mqtt.properties import Properties
from veilmq.mqtt.stream import Decoder
from veilmq.policy.wire.syntax import PURPOSE_PROPERTY, SYNTAX_PROPERTY, SYNTAX_VERSION, TOKEN_PROPERTY
from veilmq.upstream.access import explain_failure

TIMEOUT = 10
KEEP_ALIVE = 60
MAX_PACKET = 16 << 20
MAX_UNREAD = 128 << 20
"""Mosquitto drops what a reader's socket does not take at once, so this much may wait in memory."""
CHUNK = 1 << 14
POLL = 0.1
RETAINED_PAUSE = 1
"""After this many seconds without a retained message, the broker is taken to have sent them all."""


@dataclass(frozen=True, slots=True)
class Login:
    client_id: str | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tokens: Sequence[str] = field(default=(), repr=False)
    tls: ssl.SSLContext | None = None

    def connect(self, version: Version) -> packets.Connect:
        """It has a clean session and no will, so it leaves nothing on the broker."""
        secret = self.password or next(iter(self.tokens), None)
        pairs = [(SYNTAX_PROPERTY, SYNTAX_VERSION), *((TOKEN_PROPERTY, one) for one in self.tokens[1:])]
        return packets.Connect(
            self.client_id or f"veilmq{secrets.token_hex(8)}",
            version,
            keep_alive=KEEP_ALIVE,
            username=self.username or ("" if secret else None),
            password=secret.encode() if secret else None,
            properties={"user_properties": pairs} if version is Version.V5 else {},
        )


class Listener:
    def __init__(self, address: Address, login: Login) -> None:
        self.address = address
        self.skipped = 0
        """The messages that were too large or malformed to be read."""
        try:
            connack = self._connect(login, Version.V5)
        except _Lost:  # Some brokers close the connection, or answer in the older version.
            connack = None
        if connack is None or connack.reason == Reason.UNSUPPORTED_PROTOCOL_VERSION:
            self._socket.close()
            connack = self._connect(login, Version.V3_1_1)
        if connack.reason:
            self._socket.close()
            raise Refused(
                f"{address} refused the connection: {_reason(connack, connack.reason)}", connack.reason
            )
        self.is_gateway = SYNTAX_PROPERTY in dict(connack.properties.get("user_properties", ()))
        self._ping_every = (connack.properties.get("server_keep_alive") or KEEP_ALIVE) / 2

    def close(self) -> None:
        with suppress(_Lost):
            self._send(packets.Disconnect())
        self._socket.close()

    def messages(
        self, filters: Sequence[str], purpose: str | None, seconds: float, goes_on: Callable[[], bool]
    ) -> Iterator[Publish]:
        """Yields what arrives in that time, and any retained messages that take longer."""
        declared: Properties = {"user_properties": [(PURPOSE_PROPERTY, purpose)]} if purpose else {}
        # At QoS 1, a stock Mosquitto would send only the retained messages that fit its queue of 1,000.
        self._send(packets.Subscribe(1, [(one, packets.Options(0)) for one in filters], declared))
        now = pinged = time.monotonic()
        deadline, is_subscribed = now + seconds, False
        while goes_on() and (now < deadline or self._unread):
            if now < deadline:
                self._receive(POLL)
            if now - pinged > self._ping_every:
                self._send(packets.Pingreq())
                pinged = now
            for packet in self._next_packets():
                if type(packet) is Publish:
                    if packet.retain:
                        deadline = max(deadline, now + RETAINED_PAUSE)
                    yield packet
                elif type(packet) is packets.Suback:
                    is_subscribed = True
                    self._check(packet, filters)
                elif type(packet) is packets.Disconnect:
                    raise _Lost(f"{self.address} closed the connection: {_reason(packet, packet.reason)}")
                elif isinstance(packet, packets.InvalidPublish):
                    self.skipped += 1
            now = time.monotonic()
        if not is_subscribed and now >= deadline:
            raise Unreachable(f"{self.address} did not confirm the subscription: listen for longer")

    def _check(self, suback: packets.Suback, filters: Sequence[str]) -> None:
        for topic_filter, code in zip(filters, suback.reasons, strict=False):
            if code >= FAILURE:
                advice = "Log in as a user who may read it, or narrow it with --filter"
                raise Refused(f"{quoted(topic_filter)} was refused: {_reason(suback, code)}. {advice}", code)

    def _connect(self, login: Login, version: Version) -> packets.Connack:
        tls = (login.tls or ssl.create_default_context()) if self.address.secure else None
        try:
            self._socket = open_socket(self.address, tls, TIMEOUT)
        except (OSError, UnicodeError) as error:
            raise Unreachable(f"cannot connect to {self.address}: {explain_failure(error)}") from None
        self._version, self._decoder = version, Decoder(MAX_PACKET, version, from_broker=True)
        self._unread: deque[bytes] = deque()
        self._unread_size = 0
        deadline = time.monotonic() + TIMEOUT
        try:
            self._send(login.connect(version))
            while time.monotonic() < deadline:
                self._receive(POLL)
                for packet in self._next_packets():
                    if type(packet) is packets.Connack:
                        return packet
            raise _Lost(f"{self.address} did not answer within {TIMEOUT} seconds: is it an MQTT broker?")
        except _Lost:
            self._socket.close()
            raise

    def _send(self, packet: Packet) -> None:
        try:
            self._socket.settimeout(TIMEOUT)
            self._socket.sendall(encode(packet, self._version))
        except OSError as error:
            raise _Lost(f"lost the connection to {self.address}: {explain_failure(error)}") from None

    def _receive(self, wait: float) -> None:
        """Empties the socket. An empty chunk marks the end of the connection."""
        while self._unread_size < MAX_UNREAD and (not self._unread or self._unread[-1]):
            self._socket.settimeout(0 if self._unread else wait)
            try:
                chunk = self._socket.recv(CHUNK)
            except (TimeoutError, BlockingIOError, ssl.SSLWantReadError):
                return
            except OSError:
                chunk = b""
            self._unread.append(chunk)
            self._unread_size += len(chunk)

    def _next_packets(self) -> Iterator[Packet]:
        if not self._unread:
            return
        if not (chunk := self._unread.popleft()):
            raise _Lost(f"{self.address} closed the connection: check its log, and whether it needs TLS")
        self._unread_size -= len(chunk)
        try:
            yield from self._decoder.feed(chunk)
        except Violation as violation:
            raise _Lost(f"{self.address} does not speak MQTT: {violation.text}") from None


class _Lost(Unreachable):
    """An open connection has failed."""


def _reason(packet: packets.Reply, code: int) -> str:
    return quoted(text, 300) if (text := packet.properties.get("reason_string")) else describe(code)
