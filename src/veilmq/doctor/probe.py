"""A small blocking client that shows each packet as it is, which paho does not."""

import socket
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from typing import TypeVar

from veilmq.mqtt import packets
from veilmq.mqtt.codes import FAILURE, Reason, Version, Violation, describe
from veilmq.mqtt.encode import encode
from veilmq.mqtt.packets import Connect, Packet, Publish
from veilmq.mqtt.properties import Properties
from veilmq.mqtt.stream import Decoder
from veilmq.server.upstream import UpstreamAccess, explain_failure

PATIENCE = 3

P = TypeVar("P", bound=Packet)


class Failed(Exception):
    """What went wrong, in words for the report."""


class Silence(Failed):
    pass


class Declined(Failed):
    """The broker answered, and the answer was no."""

    def __init__(self, what: str, reason: int) -> None:
        super().__init__(f"the broker refused {what}: {describe(reason)}")
        self.for_lack_of_right = reason in (
            Reason.BAD_USER_NAME_OR_PASSWORD,
            Reason.NOT_AUTHORIZED,
            Reason.BANNED,
        )


class Probe:
    def __init__(self, access: UpstreamAccess, connect: Connect, max_size: int = 1 << 20) -> None:
        self._decoder = Decoder(max_size, Version.V5)
        self._unread: deque[Packet] = deque()
        self._packet_ids = count(1)
        address = access.address
        try:
            self._socket = socket.create_connection((address.host, address.port), PATIENCE)
            if access.tls:
                self._socket = access.tls.wrap_socket(self._socket, server_hostname=address.host)
        except (OSError, UnicodeError) as error:
            raise Failed(explain_failure(error)) from None
        try:
            self.send(access.sign(connect))
            self.connack = self.expect(packets.Connack)
            _check(self.connack.reason, "the connection")
        except Failed:
            self.drop()
            raise

    def leave(self) -> None:
        """Returns once the broker has closed its side too."""
        with suppress(Failed):
            self.send(packets.Disconnect())
            self.expect(packets.Disconnect)
        self.drop()

    def drop(self) -> None:
        self._socket.close()

    def send(self, packet: Packet) -> None:
        try:
            self._socket.sendall(encode(packet, Version.V5))
        except OSError as error:
            raise Failed(explain_failure(error)) from None

    def subscribe(self, topic_filter: str, qos: int, properties: Properties | None = None) -> None:
        self.send(
            packets.Subscribe(
                next(self._packet_ids), [(topic_filter, packets.Options(qos))], properties or {}
            )
        )
        _check(self.expect(packets.Suback).reasons[0], "the subscription")

    def publish(self, message: Publish) -> None:
        message.packet_id = next(self._packet_ids)
        self.send(message)
        if message.qos:
            _check(self.expect(packets.Puback if message.qos == 1 else packets.Pubrec).reason, "the message")
        if message.qos == 2:
            self.send(packets.Pubrel(message.packet_id))
            self.expect(packets.Pubcomp)

    def retained(self, patience: float) -> Iterator[Publish]:
        """Ends when no retained message has come for so long."""
        deadline = time.monotonic() + patience
        with suppress(Silence):
            while (left := deadline - time.monotonic()) > 0:
                if (message := self.expect(Publish, left)).retain:
                    yield message
                    deadline = time.monotonic() + patience

    def expect(self, kind: type[P], patience: float = PATIENCE) -> P:
        deadline = time.monotonic() + patience
        while True:
            for packet in self._unread:
                if isinstance(packet, kind):
                    self._unread.remove(packet)
                    return packet
                if isinstance(packet, packets.Disconnect):
                    raise Declined("to go on", packet.reason)
            try:
                self._socket.settimeout(max(0.001, deadline - time.monotonic()))
                if not (data := self._socket.recv(1 << 16)):
                    raise Failed("the broker closed the connection")
                self._unread.extend(self._decoder.feed(data))
            except TimeoutError:
                raise Silence(f"no {kind.__name__.upper()} came within {patience} seconds") from None
            except OSError as error:
                raise Failed(explain_failure(error)) from None
            except Violation as violation:
                raise Failed(f"the answer is not MQTT 5 ({violation.text})") from None


def _check(reason: int, what: str) -> None:
    if reason >= FAILURE:
        raise Declined(what, reason)
