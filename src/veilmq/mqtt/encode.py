"""Writes packets for one protocol version, leaving out what that version cannot say."""

from struct import Struct
from typing import Final, assert_never

from veilmq.mqtt import wire
from veilmq.mqtt.codes import FAILURE, OLD_CONNACK_CODES, Reason, Version
from veilmq.mqtt.packets import (
    Ack,
    Auth,
    Connack,
    Connect,
    Disconnect,
    InvalidPublish,
    Packet,
    Pingreq,
    Pingresp,
    Publish,
    Suback,
    Subscribe,
    Unsuback,
    Unsubscribe,
)
from veilmq.mqtt.properties import Properties, write_properties

_short_head: Final = Struct("!BBH").pack
"""A header, a one-byte length and a two-byte field: how most packets on the message path begin."""
_two_bytes: Final = Struct("!H").pack
_longer_head: Final = Struct("!BBBH").pack

_WOULD_FAIL_AGAIN = {
    Reason.BANNED,
    Reason.TOPIC_NAME_INVALID,
    Reason.RETAIN_NOT_SUPPORTED,
    Reason.QOS_NOT_SUPPORTED,
}


def encode_publish(
    message: Publish, v5: bool, qos: int, retain: bool, dup: bool, packet_id: int, properties: Properties
) -> bytes:
    """One copy of `message`. What differs between copies is passed in, to spare building a packet."""
    section = (write_properties(properties) if properties else b"\0") if v5 else b""
    return publish_frame(message, qos, retain, dup, packet_id, section)


class LastFrame:
    """Caches the last QoS 0 frame, since a message's readers come in a row and usually get the same bytes."""

    def __init__(self) -> None:
        self._topic, self._payload, self._frame = "", b"", b""
        self._properties: Properties | None = None
        self._v5 = self._retain = False

    def encode(self, message: Publish, v5: bool, retain: bool) -> bytes:
        if not (
            message.payload is self._payload
            and message.topic is self._topic
            and message.properties is self._properties
            and v5 == self._v5
            and retain == self._retain
        ):
            self._frame = encode_publish(message, v5, 0, retain, False, 0, message.properties)
            self._topic, self._payload, self._properties = message.topic, message.payload, message.properties
            self._v5, self._retain = v5, retain
        return self._frame


def publish_frame(
    message: Publish, qos: int, retain: bool, dup: bool, packet_id: int, properties: bytes
) -> bytes:
    topic, between = message.topic.encode(), properties
    if qos:
        between = _two_bytes(packet_id) + between
    header = 0x30 | dup << 3 | qos << 1 | retain
    length = 2 + len(topic) + len(between) + len(message.payload)
    if length < 0x80:
        head = _short_head(header, length, len(topic))
    elif length < 0x4000:
        head = _longer_head(header, length & 0x7F | 0x80, length >> 7, len(topic))
    else:
        head = header.to_bytes(1) + wire.varint(length) + len(topic).to_bytes(2)
    return b"".join((head, topic, between, message.payload))


def encode_ack(ack: Ack, v5: bool) -> bytes:
    if v5 and (ack.reason or ack.properties):
        return _frame(ack.HEADER, wire.uint16(ack.packet_id), _outcome(ack.reason, ack.properties))
    return _short_head(ack.HEADER, 2, ack.packet_id)


def encode(packet: Packet, version: Version) -> bytes:
    v5 = version is Version.V5
    match packet:
        case Publish(qos=qos, retain=retain, dup=dup):
            return encode_publish(packet, v5, qos, retain, dup, packet.packet_id, packet.properties)
        case Ack():
            return encode_ack(packet, v5)
        case Connect():
            return _connect(packet)
        case Connack():
            return _connack(packet, v5)
        case Subscribe():
            options = (wire.string(name) + wire.byte(how.to_byte()) for name, how in packet.requests)
            return _frame(0x82, _opening(packet, v5), *options)
        case Suback():
            reasons = packet.reasons if v5 else [min(reason, FAILURE) for reason in packet.reasons]
            return _frame(0x90, _opening(packet, v5), bytes(reasons))
        case Unsubscribe():
            return _frame(0xA2, _opening(packet, v5), *map(wire.string, packet.filters))
        case Unsuback():
            return _frame(0xB0, _opening(packet, v5), bytes(packet.reasons if v5 else ()))
        case Pingreq():
            return b"\xc0\0"
        case Pingresp():
            return b"\xd0\0"
        case Disconnect():
            return _frame(0xE0, _outcome(packet.reason, packet.properties) if v5 else b"")
        case Auth():
            return _frame(0xF0, wire.byte(packet.reason), write_properties(packet.properties))
        case InvalidPublish():
            raise TypeError("an odd PUBLISH is never passed on")
        case _:
            assert_never(packet)


def _frame(header: int, *parts: bytes) -> bytes:
    body = b"".join(parts)
    return wire.byte(header) + wire.varint(len(body)) + body


def _opening(packet: Subscribe | Suback | Unsubscribe | Unsuback, v5: bool) -> bytes:
    return wire.uint16(packet.packet_id) + (write_properties(packet.properties) if v5 else b"")


def _outcome(reason: int, properties: Properties) -> bytes:
    if properties:
        return wire.byte(reason) + write_properties(properties)
    return wire.byte(reason) if reason else b""


def _connack(packet: Connack, v5: bool) -> bytes:
    if v5:
        flags = bytes((packet.session_present, packet.reason))
        return _frame(0x20, flags, write_properties(packet.properties))
    nearest = Reason.NOT_AUTHORIZED if packet.reason in _WOULD_FAIL_AGAIN else Reason.SERVER_UNAVAILABLE
    code = OLD_CONNACK_CODES.get(packet.reason, OLD_CONNACK_CODES[nearest])
    return _frame(0x20, bytes((packet.session_present, code)))


def _connect(packet: Connect) -> bytes:
    v5 = packet.version is Version.V5
    flags = packet.clean_start << 1
    fields = [write_properties(packet.properties) if v5 else b"", wire.string(packet.client_id)]
    if will := packet.will:
        flags |= 0x04 | will.qos << 3 | will.retain << 5
        fields += write_properties(will.properties) if v5 else b"", wire.string(will.topic)
        fields.append(wire.binary(will.payload))
    if packet.username is not None:
        flags |= 0x80
        fields.append(wire.string(packet.username))
    if packet.password is not None:
        flags |= 0x40
        fields.append(wire.binary(packet.password))
    name = wire.string("MQIsdp" if packet.version is Version.V3_1 else "MQTT")
    level = packet.version | packet.bridge << 7
    return _frame(0x10, name, bytes((level, flags)), wire.uint16(packet.keep_alive), *fields)
