"""The caps on everything that a client can make grow. Each is a setting."""

from dataclasses import dataclass, fields
from functools import cached_property

from veilmq.errors import Refusal
from veilmq.mqtt.codes import Reason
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
    """Each docstring says what happens past the limit."""

    packet_size: int = 16 * MIB
    """The connection closes, on the header alone. A WebSocket frame up to that size is read first"""
    topic_length: int = 8192
    """The topic or filter is refused; in bytes"""
    topic_depth: int = 256
    """The topic or filter is refused; in levels"""
    topic_aliases: int = 64
    """The connection closes"""
    receive_maximum: int = 1024
    """A client's further QoS 1 and 2 messages wait"""
    subscriptions: int = 10_000
    """A session's further filters are refused"""
    purposes_per_command: int = 256
    """The command or message is refused"""
    reservations: int = 1_000_000
    """New ones are refused"""
    presubscriptions: int = 1_000_000
    """New ones are refused"""
    users: int = 1_000_000
    """New ones are refused"""
    rights: int = 10_000
    """A user or a token with more filters is refused"""
    token_size: int = 16_384
    """The token is refused unread; in bytes"""
    tokens: int = 1024
    """A connection's further tokens are refused"""
    consents: int = 10_000_000
    """New grants and imports are refused. A single withdrawal never is"""
    consents_per_subject: int = 1024
    """New grants and imports are refused. A single withdrawal never is"""
    purposes: int = 10_000
    """New entries in the catalog are refused"""
    templates: int = 1024
    """New ones are refused"""
    subject_fields: int = 1024
    """New ones are refused"""
    bindings: int = 1_000_000
    """New ones are refused. Those that have ended do not count"""
    views: int = 100_000
    """New ones are refused"""
    blinded_types: int = 100_000
    """New event types are refused"""
    blinded_credentials: int = 1_000_000
    """Credentials for new keys are refused"""
    queue_messages: int = 100_000
    """Per reader: QoS 1 and 2 move to the disk or `queue_overflow` refuses them, and the oldest QoS 0 goes"""
    queue_bytes: int = 256 * MIB
    """Per reader: QoS 1 and 2 move to the disk or `queue_overflow` refuses them, and the oldest QoS 0 goes"""
    queue_memory: int = 512 * MIB
    """For all readers together: the longest QoS 0 backlog loses its oldest messages"""
    queue_disk: int = 16_384 * MIB
    """Sessions that are offline for over 30 days end, and then publishes to a long queue are refused"""
    retained_messages: int = 1_000_000
    """A retained message on a new topic is refused"""
    retained_bytes: int = 2048 * MIB
    """A retained message that adds to them is refused"""
    sessions: int = 1_000_000
    """A new persistent session is refused. Connected clients count too"""
    connections: int = 100_000
    """A new connection is refused. The system's limit on open files applies too"""
    publish_rate: int = 1_000_000
    """The connection closes; in messages a second from one client, with bursts up to twice that"""
    connect_seconds: int = 10
    """A connection that has not been admitted closes"""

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
        text = f"the limit of {getattr(self, name)} {name.replace('_', ' ')} is reached (limits.{name})"
        return Refusal(Reason.QUOTA_EXCEEDED, text)
