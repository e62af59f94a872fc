"""Events: encrypted under their type's key, and signed by the publisher."""

from dataclasses import dataclass

from veilmq.blind.attributes import Values, decode_values, encode_values
from veilmq.blind.key_delivery import EventTypeKey
from veilmq.blind.records import Scope, kid_of
from veilmq.crypto.hashing import derive, prefixed
from veilmq.crypto.keys import Key
from veilmq.crypto.records import SIGNATURE, VERSION, BadRecord, Fields, unwrap, verify, wrap

MAX_EVENT = 8 << 20
PADDING = 256


@dataclass(frozen=True, slots=True)
class Event:
    topic: str
    payload: bytes
    attributes: Values
    """The attributes of the event's type, as the publisher signed them."""
    seq: int
    """A number that is unique for the publisher: microseconds since 1970."""
    retain: bool = False

    @property
    def text(self) -> str:
        return self.payload.decode()


def seal_event(
    scope: Scope, publisher: Key, licence: EventTypeKey, topic: str, seq: int, data: bytes
) -> bytes:
    kid = kid_of(licence.key)
    body = seq.to_bytes(8) + prefixed(encode_values(licence.attributes)) + len(data).to_bytes(4) + data
    body += bytes(-len(body) % PADDING)
    signature = publisher.sign(_signed_context(scope, kid, topic) + body)
    return VERSION + kid + wrap(derive(licence.key, "event"), body + signature, scope.id + kid)


def claimed_kid(payload: bytes) -> bytes:
    if payload[:1] != VERSION or len(payload) < PADDING:
        raise BadRecord("it is not an event of this version")
    return payload[1:17]


def open_event(
    scope: Scope, publisher: bytes, event_key: bytes, topic: str, payload: bytes, *, retain: bool = False
) -> Event:
    kid = claimed_kid(payload)
    plain = unwrap(derive(event_key, "event"), payload[17:], scope.id + kid)
    verify(publisher, _signed_context(scope, kid, topic) + plain[:-SIGNATURE], plain[-SIGNATURE:])
    fields = Fields(plain[:-SIGNATURE])
    seq, attributes = fields.number(8), decode_values(fields.prefixed())
    return Event(topic, fields.take(fields.number(4)), attributes, seq, retain)


def _signed_context(scope: Scope, kid: bytes, topic: str) -> bytes:
    """Returns the signed context. It includes the topic, so an event cannot be moved to another."""
    return scope.context("event") + kid + prefixed(topic.encode())
