"""A small blocking client for the remote broker, which shows each packet as it is and escapes topics."""

import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import TypeVar

from veilmq.client.batch.connection import open_socket, packet_ids
from veilmq.errors import Refusal
from veilmq.mqtt import packets
from veilmq.mqtt.codes import FAILURE, Reason, Version, Violation, describe
from veilmq.mqtt.encode import encode
from veilmq.mqtt.packets import Connect, InvalidPublish, Packet, Publish
from veilmq.mqtt.properties import Properties
from veilmq.mqtt.stream import Decoder
from veilmq.upstream.access import UpstreamAccess, explain_failure
from veilmq.upstream.dialect import Dialect
from veilmq.upstream.escaping import is_marked, restore

TIMEOUT = 3
LOGIN_TIMEOUT = 5
"""RabbitMQ waits three seconds before it refuses a login."""
MAX_IN_FLIGHT = 100
"""The limit on unacknowledged messages, unless the broker's Receive Maximum is lower."""

_DENIALS = Reason.BAD_USER_NAME_OR_PASSWORD, Reason.NOT_AUTHORIZED, Reason.BANNED

P = TypeVar("P", bound=Packet)


class ProbeError(Exception):
    """A probe failed. The text is worded for the doctor's report or an erasure's receipt."""


class ProbeTimeout(ProbeError):
    pass


class ProbeRefused(ProbeError):
    """The broker answered with a failure reason code."""

    def __init__(self, what: str, reason: int) -> None:
        super().__init__(f"the broker refused {what}: {describe(reason)}")
        self.reason = reason
        self.is_denial = reason in _DENIALS


class Probe:
    def __init__(
        self,
        access: UpstreamAccess,
        connect: Connect,
        max_size: int = 1 << 20,
        dialect: Dialect | None = None,
    ) -> None:
        """Pass `dialect` if `connect` has a session expiry, since that CONNACK does not reveal it."""
        self._decoder = Decoder(max_size, Version.V5, max_size, from_broker=True)
        self._unread: deque[Packet] = deque()
        self._packet_ids = packet_ids()
        self.dialect = Dialect(rabbitmq=False, escapes=False)
        try:
            self._socket = open_socket(access.address, access.tls, TIMEOUT)
        except (OSError, UnicodeError) as error:
            raise ProbeError(explain_failure(error)) from None
        try:
            self.send(access.sign(connect))
            self.connack = self.expect(packets.Connack, LOGIN_TIMEOUT)
            _check(self.connack.reason, "the connection")
        except ProbeError:
            self.drop()
            raise
        self.dialect = dialect or Dialect.of(self.connack.properties, access.escaping)

    @property
    def beyond_reach(self) -> list[str]:
        """The retained messages that an erasure cannot find here, worded for its receipt."""
        if self.dialect.rabbitmq:
            return ["RabbitMQ's retained messages under a wildcard or on other nodes, which stay withheld"]
        if self.dialect.retain and self.connack.properties.get("subscription_identifiers_available") == 0:
            return ["retained messages under a wildcard if the broker is AWS IoT Core, which stay withheld"]
        return []

    def leave(self) -> None:
        """Sends DISCONNECT, and waits until the broker has closed its side too."""
        with suppress(ProbeError):
            self.send(packets.Disconnect())
            self.expect(packets.Disconnect)
        self.drop()

    def drop(self) -> None:
        self._socket.close()

    def send(self, packet: Packet) -> None:
        try:
            escaped = (
                self.dialect.outgoing(packet) if type(packet) is Publish else self.dialect.request(packet)
            )
            self._socket.sendall(encode(escaped, Version.V5))
        except Refusal as refusal:
            raise ProbeError(refusal.text) from None
        except OSError as error:
            raise ProbeError(explain_failure(error)) from None

    def subscribe(self, topic_filter: str, qos: int, properties: Properties | None = None) -> None:
        filters = [(topic_filter, packets.Options(qos))]
        self.send(packets.Subscribe(next(self._packet_ids), filters, properties or {}))
        _check(self.expect(packets.Suback).reasons[0], "the subscription")

    def publish(self, message: Publish) -> None:
        message.packet_id = next(self._packet_ids)
        self.send(message)
        if message.qos:
            _check(self.expect(packets.Puback if message.qos == 1 else packets.Pubrec).reason, "the message")
        if message.qos == 2:
            self.send(packets.Pubrel(message.packet_id))
            self.expect(packets.Pubcomp)

    def publish_all(self, messages: Iterable[Publish]) -> None:
        """Sends them at QoS 1 if the broker has it, without waiting for each acknowledgement in turn."""
        window = min(MAX_IN_FLIGHT, self.connack.properties.get("receive_maximum", MAX_IN_FLIGHT))
        qos, in_flight = min(1, self.dialect.maximum_qos), 0
        for message in messages:
            if in_flight == window:
                _check(self.expect(packets.Puback).reason, "the message")
                in_flight -= 1
            message.qos, message.packet_id = qos, next(self._packet_ids)
            self.send(message)
            if clearing := self.dialect.superseded_by(message):
                self.send(clearing)
            in_flight += qos
        for _ in range(in_flight):
            _check(self.expect(packets.Puback).reason, "the message")

    def retained(self, timeout: float) -> Iterator[Publish]:
        """Yields retained messages until none has come for `timeout` seconds."""
        deadline = time.monotonic() + timeout
        with suppress(ProbeTimeout):
            while True:
                if (message := self.expect(Publish, deadline - time.monotonic())).retain:
                    yield message
                    deadline = time.monotonic() + timeout
                elif time.monotonic() > deadline:
                    return

    def expect(self, kind: type[P], timeout: float = TIMEOUT) -> P:
        deadline = time.monotonic() + timeout
        while True:
            for packet in self._unread:
                if isinstance(packet, kind):
                    self._unread.remove(packet)
                    if isinstance(packet, Publish) and self._may_be_escaped(packet):
                        restore(packet)
                    return packet
                if isinstance(packet, packets.Disconnect):
                    raise ProbeRefused("to go on", packet.reason)
            try:
                self._socket.settimeout(max(0.001, deadline - time.monotonic()))
                if not (data := self._socket.recv(1 << 16)):
                    raise ProbeError("the broker closed the connection")
                self._unread.extend(map(_readable, self._decoder.feed(data)))
            except TimeoutError:
                raise ProbeTimeout(f"no {kind.__name__.upper()} came within {timeout} seconds") from None
            except OSError as error:
                raise ProbeError(explain_failure(error)) from None
            except Violation as violation:
                raise ProbeError(f"the answer is not MQTT 5 ({violation.text})") from None

    def _may_be_escaped(self, message: Publish) -> bool:
        return self.dialect.escapes or (self.dialect.holds_escaped and is_marked(message))


def _readable(packet: Packet) -> Packet:
    """Turns a malformed PUBLISH into an empty one, so that an erasure can still clear its topic."""
    if isinstance(packet, InvalidPublish):
        return Publish(packet.topic, b"", packet.qos, packet.retain, packet.dup, packet.packet_id)
    return packet


def _check(reason: int, what: str) -> None:
    if reason >= FAILURE:
        raise ProbeRefused(what, reason)
