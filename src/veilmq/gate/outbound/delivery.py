"""A message from the broker that may have to wait at the gate."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil
from typing import Final

from veilmq.mqtt.packets import Publish
from veilmq.policy.views.transformation import Transformation
from veilmq.policy.views.view import CompiledView

AT_ONCE: Final = 0.1
"""A message with an expiry of 0 still reaches a reader who is ready for it."""


class Provisional:
    """The state of a copy that a twin at a higher QoS may yet replace, by emptying its identifiers."""

    def __init__(self, identifiers: list[int], until: float) -> None:
        self.identifiers = identifiers
        self.until = until
        self.started = False


class Delivery:
    def __init__(
        self, message: Publish, qos: int, retain: bool, dup: bool, packet_id: int, identifiers: Sequence[int]
    ) -> None:
        self.message = message
        self.qos = qos
        self.retain = retain
        self.dup = dup
        self.packet_id = packet_id
        self.identifiers = identifiers
        self.sent = False
        """Whether any copy of it has gone out."""
        self.live_at = -1
        """The revision at its arrival, if the broker cannot have kept it before that."""
        self.published_at = 0
        """In microseconds, once thinning has needed it."""
        self.expires_at: float | None = None
        self.is_last_state = False
        """Whether `--every` has held it back, and no later message of its topic is known."""
        self.provisional: Provisional | None = None
        self.size = 0
        """What it counts for in the queue, once it has had to stay there."""
        self.transformations: dict[CompiledView, Transformation] | None = None
        """Those that it has begun, which the shared cache may forget before they are done."""

    def has_expired(self, now: float) -> bool:
        return self.expires_at is not None and self.expires_at < now  # [MQTT-3.3.2-5]


def aged(message: Publish, expires_at: float | None, now: float) -> Publish:
    """The message with the time that it has waited taken off its expiry. [MQTT-3.3.2-6]"""
    if expires_at is None:
        return message
    left = max(0, ceil(expires_at - now))
    if left >= message.properties.get("message_expiry", 0):
        return message
    return replace(message, properties={**message.properties, "message_expiry": left})
