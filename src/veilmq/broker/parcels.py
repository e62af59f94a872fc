"""Messages while the broker holds them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil

from veilmq.mqtt.packets import Publish
from veilmq.mqtt.properties import write_properties

OVERHEAD = 200
"""About what a queued message costs in bytes of memory, apart from its content."""
AT_ONCE = 0.1
"""A message with an expiry of 0 still reaches a reader who is ready for it."""


@dataclass(slots=True, eq=False)
class Parcel:
    """A message, once for all who wait for it."""

    message: Publish
    size: int
    expires_at: float | None

    @classmethod
    def of(cls, message: Publish, now: float) -> "Parcel":
        size = OVERHEAD + len(message.topic) + len(message.payload)
        if not message.properties:
            return cls(message, size, None)
        expiry = message.properties.get("message_expiry")
        size += len(write_properties(message.properties))
        return cls(message, size, None if expiry is None else now + max(expiry, AT_ONCE))

    def expired(self, now: float) -> bool:
        return self.expires_at is not None and self.expires_at < now  # [MQTT-3.3.2-5]

    def aged(self, now: float) -> Publish:
        """The message with the time that it has waited taken off its expiry. [MQTT-3.3.2-6]"""
        assert self.expires_at is not None
        left = min(max(0, ceil(self.expires_at - now)), self.message.properties["message_expiry"])
        return replace(self.message, properties={**self.message.properties, "message_expiry": left})


@dataclass(slots=True, eq=False)
class Copy:
    """A message on its way to one session."""

    parcel: Parcel
    qos: int
    retain: bool
    identifiers: Sequence[int]
    share: str | None = None
    """The shared subscription that it came by, whose other members could take it instead."""
    replayed: bool = False
    """Whether it comes from the retained messages, which count against a limit of their own."""
    packet_id: int = 0
    received: bool = False
    """Whether the reader has answered with PUBREC."""
