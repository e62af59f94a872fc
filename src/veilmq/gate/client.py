"""The client's side of a gate: its protocol version, its limits and its socket."""

from typing import Protocol

from veilmq.mqtt.codes import Version
from veilmq.mqtt.encode import encode
from veilmq.mqtt.packets import Connack, Connect, Disconnect, Packet, Reply
from veilmq.mqtt.properties import without
from veilmq.mqtt.wire import MAX_VARINT

_NO_LIMIT = MAX_VARINT + 5


class Transport(Protocol):
    address: str
    """The client's IP address, as far as the server can tell."""
    certified_name: str | None
    """The common name in the client's TLS certificate, if it showed one and that was verified."""
    built_in: str | None
    """The principal's name, if the client runs inside this process."""

    def write(self, data: bytes, /) -> None: ...

    def set_reading(self, reading: bool, /) -> None: ...

    def close(self) -> None:
        """Sends what was written, then closes."""


class Client:
    def __init__(self, transport: Transport) -> None:
        self.transport = transport
        self.id = ""
        self.version = Version.V3_1_1
        self.v5 = False
        self.bridge = False
        self.max_packet_size = _NO_LIMIT
        self.congested = False
        self.unread_replies = 0
        """Bytes of replies written since the client stopped reading."""
        self._wants_reasons = True

    def set_version(self, version: Version) -> None:
        self.version, self.v5 = version, version is Version.V5

    def read_connect(self, connect: Connect) -> None:
        self.set_version(connect.version)
        self.id, self.bridge = connect.client_id, connect.bridge
        self.max_packet_size = connect.properties.get("maximum_packet_size", _NO_LIMIT)
        self._wants_reasons = bool(connect.properties.get("request_problem_information", 1))

    def send(self, packet: Packet) -> bool:
        """Returns False if the packet exceeds the client's maximum size, even without its Reason String."""
        frame = encode(packet, self.version)
        if isinstance(packet, Reply) and packet.properties:
            unwanted = not self._wants_reasons and not isinstance(packet, Connack | Disconnect)
            if unwanted or len(frame) > self.max_packet_size:
                packet.properties = without(packet.properties, "reason_string", "user_properties")
                frame = encode(packet, self.version)
        if fits := len(frame) <= self.max_packet_size:  # [MQTT-3.1.2-24]
            self.write_reply(frame)
        return fits

    def write_reply(self, frame: bytes) -> None:
        if self.congested:
            self.unread_replies += len(frame)
        self.transport.write(frame)
