"""The messages that the broker stores, and each session's copy of them."""

from collections.abc import Callable
from typing import Any, Final

from veilmq.broker.journal import Content, Published, Queued
from veilmq.mqtt.packets import MIN_EXPIRY, Publish
from veilmq.mqtt.properties import NO_PROPERTIES, read_properties, write_properties
from veilmq.mqtt.wire import Reader

OVERHEAD: Final = 400
"""About what a message costs in bytes of memory, apart from its content."""
COPY_OVERHEAD: Final = 128
"""About what each queued copy costs in bytes of memory."""

Revise = Callable[[Publish], Publish | None]
"""Returns what may stay stored of a message: the message itself, a rewritten one, or None."""


class StoredMessage:
    """A message that is stored once for all the queues that hold a copy of it."""

    __slots__ = ("blocked", "copies", "expires_at", "message", "number", "pageable_copies", "size", "void")

    def __init__(self, message: Publish, size: int, expires_at: float | None) -> None:
        self.message = message
        self.size = size
        self.expires_at = expires_at
        self.blocked: set[Callable[[], None]] | None = None
        """The callbacks that wait for its commit, or None if it is not waiting. Nobody gets it before."""
        self.void = False
        """The disk refused it, so it was never published."""
        self.number = 0
        """For a retained message, its position among the copies' sequence numbers."""
        self.copies = 0
        self.pageable_copies = 0

    @staticmethod
    def of(message: Publish, now: float) -> "StoredMessage":
        size = size_without_properties(message)
        if not message.properties:
            return StoredMessage(message, size, None)
        expiry = message.properties.get("message_expiry")
        size += len(write_properties(message.properties))
        return StoredMessage(message, size, None if expiry is None else now + max(expiry, MIN_EXPIRY))

    @staticmethod
    def read(record: Published, read_stamp: Callable[[str], Any]) -> "StoredMessage":
        message = message_of(record.content, read_stamp)
        size = size_without_properties(message) + len(record.content.properties)
        return StoredMessage(message, size, record.expires_at)

    def revised(self, revise: Revise) -> "StoredMessage | None":
        """A rewritten message keeps its expiry and its position."""
        message = revise(self.message)
        if message is None or message is self.message:
            return None if message is None else self
        new = StoredMessage.of(message, 0)
        new.expires_at, new.number, new.void = self.expires_at, self.number, self.void
        return new

    def is_dead(self, now: float) -> bool:
        return self.void or (self.expires_at is not None and self.expires_at < now)  # [MQTT-3.3.2-5]


class QueuedCopy:
    """One session's copy of a stored message."""

    __slots__ = (
        "identifiers",
        "journaled",
        "number",
        "packet_id",
        "qos",
        "received",
        "replayed",
        "retain",
        "sent",
        "share",
        "stored",
    )

    def __init__(
        self,
        stored: StoredMessage,
        qos: int,
        retain: bool,
        identifiers: tuple[int, ...],
        share: str | None = None,
        replayed: bool = False,
    ) -> None:
        self.stored = stored
        self.qos = qos
        self.retain = retain
        self.identifiers = identifiers
        self.share = share
        """The shared subscription that it came by, whose other members could take it instead."""
        self.replayed = replayed
        """Whether it comes from the retained messages."""
        self.number = 0
        """The sequence number, which orders the queue and identifies the copy on disk."""
        self.journaled = False
        self.packet_id = 0
        self.sent = False
        self.received = False
        """Whether the reader has answered with PUBREC."""

    @staticmethod
    def read(row: Queued, stored: StoredMessage) -> "QueuedCopy":
        copy = QueuedCopy(stored, row.qos, row.retain, row.identifiers, row.share, row.replayed)
        copy.number = row.number
        if row.packet_id:
            copy.packet_id, copy.received = row.packet_id, row.received
            copy.sent = True
        return copy

    def record(self, client_id: str) -> Queued:
        return Queued(
            client_id, self.number, self.qos, self.retain, self.identifiers, self.share, self.replayed
        )


def size_without_properties(message: Publish) -> int:
    stamp = message.stamp
    return OVERHEAD + len(message.topic) + len(message.payload) + (stamp.size if stamp else 0)


def content_of(message: Publish) -> Content:
    properties = write_properties(message.properties) if message.properties else b""
    return Content(message.topic, message.payload, message.qos, message.retain, properties, message.stamp)


def message_of(content: Content, read_stamp: Callable[[str], Any]) -> Publish:
    raw = content.properties
    properties = read_properties(Reader(raw, 0, len(raw)), "will") if raw else NO_PROPERTIES
    stamp = read_stamp(content.stamp)
    return Publish(content.topic, content.payload, content.qos, content.retain, False, 0, properties, stamp)
