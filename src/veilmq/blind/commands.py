"""The commands that reach the gateway: how their senders make them, and how it checks them."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from veilmq.blind import bloom
from veilmq.blind.records import CredentialRecord, Header, PolicyRecord, Scope, scope_id
from veilmq.crypto.hashing import derive, prefixed
from veilmq.crypto.keys import Key
from veilmq.crypto.records import BadRecord, Fields
from veilmq.errors import Refusal
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.topics import check_filter, intersection
from veilmq.policy.blinded.rules import (
    CONTROL,
    Credential,
    EventType,
    Filters,
    HolderCredentials,
    PutHolderCredentials,
    PutScopePolicies,
    ScopePolicies,
)

MAX_TYPES = 1024
MAX_HOLDERS = 256
MAX_COMMAND = 8 << 20
MAX_CREDENTIALS = 8
"""The limit for one holder, whose credentials each have their own expiry."""


def proof(holder: Key, challenge: bytes) -> bytes:
    return holder.record(b"proof" + challenge, holder.public.signing)


def envelope(
    label: str, scope: Scope, authority: Key, revision: int, epoch: int, entries: Iterable[bytes]
) -> bytes:
    header = authority.public.signing, scope.salt, revision.to_bytes(8), epoch.to_bytes(4)
    return authority.record(scope.context(label), *header, *entries)


def type_entry(topic_filter: str, policy: bytes, credential: bytes) -> bytes:
    return prefixed(topic_filter.encode()) + _long(policy) + _long(credential)


def holder_entry(holder: bytes, credentials: list[bytes], policy: bytes) -> bytes:
    return holder + len(credentials).to_bytes(1) + b"".join(map(_long, credentials)) + _long(policy)


def check_guardable(topic_filter: str) -> None:
    check_filter(topic_filter)
    if intersection(topic_filter, f"{CONTROL}/#"):
        raise Refusal(
            Reason.TOPIC_FILTER_INVALID, f"start the filter with a name: keys travel under {CONTROL}/"
        )


class BlindCommandVerifier:
    """Checks and parses commands at the gateway. An envelope's signature covers its records."""

    def new_challenge(self) -> bytes:
        return os.urandom(32)

    def read_proof(self, payload: bytes, challenge: bytes) -> bytes:
        with _refusing("proof"):
            fields = Fields.verified(payload, Fields.of(payload).take(32), b"proof" + challenge)
            holder = fields.take(32)
            fields.end()
            return holder

    def read_scope_policies(self, payload: bytes) -> PutScopePolicies:
        with _refusing("charter"):
            fields, scope, revision, epoch = _open(payload, "charter")
            types: dict[str, EventType] = {}
            while not fields.is_empty:
                check_guardable(topic_filter := fields.text())
                if topic_filter in types or len(types) == MAX_TYPES:
                    raise BadRecord(f"it repeats a filter, or has over {MAX_TYPES}")
                party = derive(scope, "type", topic_filter)
                needs = _needs(fields.take(fields.number(4)), Header(scope, epoch, bloom.READING, party))
                credential = _credential(fields, Header(scope, epoch, bloom.ACCEPTING, party))
                types[topic_filter] = EventType(topic_filter, needs, credential)
            return PutScopePolicies(ScopePolicies(scope, revision, epoch, tuple(types.values())))

    def read_holder_credentials(self, payload: bytes) -> PutHolderCredentials:
        with _refusing("credentials"):
            fields, scope, revision, epoch = _open(payload, "dossiers")
            holders: dict[bytes, HolderCredentials] = {}
            while not fields.is_empty:
                holder, count = fields.take(32), fields.number(1)
                if holder in holders or len(holders) == MAX_HOLDERS or count > MAX_CREDENTIALS:
                    raise BadRecord("it repeats a holder, or has too many holders or credentials")
                credentials = tuple(
                    _credential(fields, Header(scope, epoch, bloom.READING, holder)) for _ in range(count)
                )
                policy = fields.take(fields.number(4))
                needs = _needs(policy, Header(scope, epoch, bloom.ACCEPTING, holder)) if policy else None
                holders[holder] = HolderCredentials(scope, holder, epoch, revision, credentials, needs)
            return PutHolderCredentials(scope, tuple(holders.values()))


def _open(payload: bytes, label: str) -> tuple[Fields, bytes, int, int]:
    if len(payload) > MAX_COMMAND:
        raise BadRecord(f"it is over {MAX_COMMAND} bytes")
    claimed = Fields.of(payload)
    authority, salt = claimed.take(32), claimed.take(16)
    fields = Fields.verified(payload, authority, label.encode() + (scope := scope_id(authority, salt)))
    fields.take(len(authority + salt))
    if (revision := fields.number(8)) >> 63:
        raise BadRecord("its revision is out of range")
    return fields, scope, revision, fields.number(4)


def _credential(fields: Fields, header: Header) -> Credential:
    record = CredentialRecord.read(Fields.of(fields.take(fields.number(4))))
    if record.header != header:
        raise BadRecord("a credential in it is for another holder, epoch or direction")
    return Credential(record.expiry, tuple(map(bloom.to_bytes, record.subjects)))


def _needs(data: bytes, header: Header) -> Filters:
    record = PolicyRecord.read(Fields.of(data))
    if record.header != header:
        raise BadRecord("a policy in it is for another owner, epoch or direction")
    return tuple(bloom.to_bytes(entry.need) for entry in record.entries)


def _long(record: bytes) -> bytes:
    return len(record).to_bytes(4) + record


@contextmanager
def _refusing(what: str) -> Iterator[None]:
    try:
        yield
    except BadRecord as error:
        raise Refusal(Reason.PAYLOAD_FORMAT_INVALID, f"the {what} cannot be used: {error}") from None
