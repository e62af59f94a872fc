"""A message from the broker that may have to wait at the gate."""

from collections.abc import Sequence

from veilmq.mqtt.packets import Publish
from veilmq.policy.disclosure import Begun


class Provisional:
    """The state of a copy that a duplicate at a higher QoS may still replace, by emptying `identifiers`."""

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
        """The policy revision at its arrival, or -1 if the broker may have stored it before that."""
        self.published_at = 0
        """The publication time in microseconds. It is 0 until thinning needs it."""
        self.expires_at: float | None = None
        self.is_last_state = False
        """Whether `--every` has held it back, and no later message of its topic is known."""
        self.provisional: Provisional | None = None
        self.size = 0
        """Its bytes in the queue's total. It is 0 until the message has had to wait."""
        self.transformations: Begun | None = None

    def has_expired(self, now: float) -> bool:
        return self.expires_at is not None and self.expires_at < now  # [MQTT-3.3.2-5]
