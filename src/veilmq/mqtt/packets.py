"""Packets, in the terms of MQTT 5 whichever version carried them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import ceil
from typing import Any, ClassVar, Final, NamedTuple

from veilmq.mqtt.codes import Version
from veilmq.mqtt.properties import NO_PROPERTIES, Properties

NEVER_EXPIRES = 0xFFFF_FFFF
MAX_PACKET_ID: Final = 65_535
MIN_EXPIRY: Final = 0.1
"""The seconds that a message with an expiry of 0 lives, so that it still reaches a reader who is ready."""


# The packets of the message path spell out `__init__`: the one that `dataclass` writes cannot be compiled.
@dataclass(slots=True, init=False)
class Publish:
    topic: str
    payload: bytes
    qos: int
    retain: bool
    dup: bool
    packet_id: int
    properties: Properties
    stamp: Any
    """The rules in force at publication. Only the policy reads it, but the broker counts its `size`."""

    def __init__(
        self,
        topic: str,
        payload: bytes = b"",
        qos: int = 0,
        retain: bool = False,
        dup: bool = False,
        packet_id: int = 0,
        properties: Properties = NO_PROPERTIES,
        stamp: Any = None,
    ) -> None:
        self.topic = topic
        self.payload = payload
        self.qos = qos
        self.retain = retain
        self.dup = dup
        self.packet_id = packet_id
        self.properties = properties
        self.stamp = stamp


def aged(message: Publish, expires_at: float | None, now: float) -> Publish:
    """Returns the message with the time that it has waited taken off its expiry. [MQTT-3.3.2-6]"""
    if expires_at is None:
        return message
    left = max(0, ceil(expires_at - now))
    if left >= message.properties.get("message_expiry", 0):
        return message
    return replace(message, properties={**message.properties, "message_expiry": left})


@dataclass(slots=True)
class InvalidPublish:
    """A PUBLISH that a broker passed on, though it breaks a rule of MQTT or is too large."""

    topic: str
    """Empty if it is not UTF-8."""
    qos: int
    retain: bool
    dup: bool
    packet_id: int
    fault: str


@dataclass(slots=True)
class Connect:
    client_id: str
    version: Version = Version.V5
    clean_start: bool = True
    keep_alive: int = 0
    username: str | None = None
    password: bytes | None = field(default=None, repr=False)
    will: Publish | None = None
    properties: Properties = field(default_factory=Properties, repr=False)
    bridge: bool = False
    """Mosquitto's bridges announce themselves by the top bit of the protocol level."""


@dataclass(slots=True)
class Connack:
    reason: int = 0
    session_present: bool = False
    properties: Properties = field(default_factory=Properties)
    outdated: Callable[[str], bool] | None = None
    """Picks the filters that a remote broker may hold in another spelling. This is not on the wire."""


@dataclass(slots=True, init=False)
class Ack:
    """One step of a QoS 1 or QoS 2 exchange."""

    HEADER: ClassVar[int]
    packet_id: int
    reason: int
    properties: Properties

    def __init__(self, packet_id: int, reason: int = 0, properties: Properties = NO_PROPERTIES) -> None:
        self.packet_id = packet_id
        self.reason = reason
        self.properties = properties


class Puback(Ack):
    __slots__ = ()
    HEADER: ClassVar[int] = 0x40


class Pubrec(Ack):
    __slots__ = ()
    HEADER: ClassVar[int] = 0x50


class Pubrel(Ack):
    __slots__ = ()
    HEADER: ClassVar[int] = 0x62


class Pubcomp(Ack):
    __slots__ = ()
    HEADER: ClassVar[int] = 0x70


SEND_NO_RETAINED = 2
"""A value of Retain Handling."""


class Options(NamedTuple):
    """The options of one subscription."""

    qos: int = 0
    no_local: bool = False
    retain_as_published: bool = False
    retain_handling: int = 0

    def to_byte(self) -> int:
        return self.qos | self.no_local << 2 | self.retain_as_published << 3 | self.retain_handling << 4

    @classmethod
    def from_byte(cls, byte: int) -> "Options":
        return cls(byte & 3, bool(byte & 4), bool(byte & 8), byte >> 4 & 3)


@dataclass(slots=True)
class Subscribe:
    packet_id: int
    requests: list[tuple[str, Options]]
    properties: Properties = field(default_factory=Properties)


@dataclass(slots=True)
class Suback:
    packet_id: int
    reasons: list[int]
    properties: Properties = field(default_factory=Properties)


@dataclass(slots=True)
class Unsubscribe:
    packet_id: int
    filters: list[str]
    properties: Properties = field(default_factory=Properties)


@dataclass(slots=True)
class Unsuback:
    packet_id: int
    reasons: list[int]
    properties: Properties = field(default_factory=Properties)


@dataclass(slots=True)
class Pingreq:
    pass


@dataclass(slots=True)
class Pingresp:
    pass


@dataclass(slots=True)
class Disconnect:
    reason: int = 0
    properties: Properties = field(default_factory=Properties)


@dataclass(slots=True)
class Auth:
    reason: int = 0
    properties: Properties = field(default_factory=Properties, repr=False)


Reply = Connack | Ack | Suback | Unsuback | Disconnect
"""The packets that can carry a Reason String."""

Packet = Reply | Connect | Publish | InvalidPublish | Subscribe | Unsubscribe | Pingreq | Pingresp | Auth
