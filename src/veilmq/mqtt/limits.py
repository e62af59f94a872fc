"""The caps on everything that a client can make grow. Each is a setting."""

from dataclasses import dataclass, fields
from functools import cached_property

from veilmq.mqtt.codes import Reason, Refusal
from veilmq.mqtt.packets import MAX_PACKET_ID
from veilmq.mqtt.wire import MAX_STRING, MAX_VARINT

MIB = 1 << 20

_RANGES = {
    "packet_size": (128, MAX_VARINT),
    "topic_length": (1, MAX_STRING),
    "topic_aliases": (0, MAX_PACKET_ID),
    "receive_maximum": (1, MAX_PACKET_ID // 2),
}


@dataclass(frozen=True)
class Limits:
    packet_size: int = 16 * MIB
    topic_length: int = 8192
    topic_depth: int = 256
    topic_aliases: int = 64
    receive_maximum: int = 1024
    subscriptions: int = 10_000
    purposes_per_command: int = 256
    reservations: int = 1_000_000
    presubscriptions: int = 1_000_000
    users: int = 1_000_000
    rights: int = 10_000
    token_size: int = 16_384
    tokens: int = 1024
    consents: int = 10_000_000
    consents_per_subject: int = 1024
    purposes: int = 10_000
    templates: int = 1024
    bindings: int = 1_000_000
    views: int = 100_000
    blinded_types: int = 100_000
    blinded_credentials: int = 1_000_000
    queue_messages: int = 100_000
    queue_bytes: int = 256 * MIB
    retained_messages: int = 1_000_000
    retained_bytes: int = 2048 * MIB
    sessions: int = 1_000_000
    connections: int = 100_000
    publish_rate: int = 1_000_000
    connect_seconds: int = 10

    def __post_init__(self) -> None:
        for field in fields(self):
            lowest, highest = _RANGES.get(field.name, (1, 1 << 62))
            if getattr(self, field.name) < lowest:
                raise ValueError(f"{field.name} must be at least {lowest}")
            if getattr(self, field.name) > highest:
                raise ValueError(f"{field.name} must be at most {highest}")

    @cached_property
    def surely_short_topic(self) -> int:
        """A topic of no more characters than this is within both topic limits, and needs no closer look."""
        return min(self.topic_length // 4, self.topic_depth - 1)

    def check_topic(self, topic: str, code: int = Reason.TOPIC_NAME_INVALID) -> None:
        if len(topic.encode()) > self.topic_length:
            raise Refusal(code, f"a topic may have at most {self.topic_length} bytes (limits.topic_length)")
        if topic.count("/") >= self.topic_depth:
            raise Refusal(code, f"a topic may have at most {self.topic_depth} levels (limits.topic_depth)")

    def exceeded(self, name: str) -> Refusal:
        what = name.replace("_", " ")
        return Refusal(
            Reason.QUOTA_EXCEEDED, f"the limit of {getattr(self, name)} {what} is reached (limits.{name})"
        )
