"""This module defines the audit's format, version 1: hash-chained entries and signed checkpoints."""

import secrets
from collections.abc import Iterable, Mapping, Sequence
from hashlib import sha256
from typing import Any, NamedTuple

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from msgspec import Struct, json
from msgspec.structs import replace
from sqlalchemy import ColumnElement, Connection, func, select

from veilmq.audit import keys
from veilmq.store import rows
from veilmq.store.schema import audit_checkpoints, audit_counts, audit_entries
from veilmq.store.tables.subjects import SubjectRef

VERSION = 1
FIRST_LINK = bytes(32)
NO_SUBJECT = 0
"""The subject of counts that are about nobody. `COUNTS` entries have it too, so the index finds them."""
UNNAMED_SUBJECT = 2
"""The subject of counts for an erased id that is still published under. Real random ids are odd."""
RESTORED, ROTATED, EXPORTED = "store.restored", "audit-key.rotated", "audit.exported"
COUNTS, FLOW, DAY, PRUNED, ERASED = "counts", "flow", "day", "pruned", "subject.erased"
STARTED, STOPPED, CRASHED = "server.started", "server.stopped", "server.crashed"
CHECKPOINT_MILLISECONDS = 3_600_000
SPAN = 10**12
"""Each gateway has a chain of its own, whose numbers start after this times the gateway's."""
_NONCE_BYTES = 12


class Checkpoint(Struct, frozen=True, omit_defaults=True):
    """A signature over the chain up to one entry. It is exported as JSON, with bytes in base64."""

    version: int
    number: int
    at: int
    link: bytes
    signature: bytes
    public_key: bytes
    others: tuple["Checkpoint", ...] = ()
    """The heads of the other gateways' chains."""

    def is_genuine(self) -> bool:
        try:
            message = _signed(self.number, self.at, self.link)
        except (TypeError, AttributeError):
            return False
        is_signed = keys.is_signed(self.public_key, self.signature, message)
        return is_signed and all(other.is_genuine() for other in self.others)


class Draft(NamedTuple):
    """An entry that has yet to be appended. If it is about a subject, it is encrypted with their key."""

    kind: str
    details: Mapping[str, Any]
    about: SubjectRef | None = None


def digest(body: bytes) -> bytes:
    return sha256(body).digest()


def link_of(
    previous: bytes, number: int, at: int, kind: str, subject: int | None, body_digest: bytes
) -> bytes:
    return digest(previous + body_digest + json.encode([VERSION, number, at, kind, subject]))


def digest_of_counts(counts: Iterable[Sequence[int]]) -> str:
    return digest(json.encode(sorted(counts))).hex()


def plain_body(details: Mapping[str, Any], salt: bytes) -> bytes:
    """With a salt, the digest of a redacted body cannot confirm a guess at what it said."""
    return json.encode({**details, "salt": salt})


def unseal(body: bytes, about: SubjectRef) -> dict[str, Any]:
    plain = ChaCha20Poly1305(bytes.fromhex(about.key)).decrypt(body[:_NONCE_BYTES], body[_NONCE_BYTES:], None)
    return json.decode(plain, type=dict[str, Any])


def of_gateway(number: ColumnElement[Any], gateway: int) -> ColumnElement[bool]:
    return number.between(gateway * SPAN, (gateway + 1) * SPAN - 1)


def gateways_with_chains(connection: Connection) -> list[int]:
    """Returns the number of each gateway that has an entry, a checkpoint or a count."""
    found: set[int] = set()
    for column in audit_entries.c.number, audit_checkpoints.c.number, audit_counts.c.entry:
        lowest = connection.scalar(select(func.min(column)))
        while isinstance(lowest, int):
            found.add(gateway := lowest // SPAN)
            lowest = connection.scalar(select(func.min(column)).where(column >= (gateway + 1) * SPAN))
    return sorted(found)


def checkpoints(connection: Connection, gateway: int = 0, *, last_only: bool = False) -> list[Checkpoint]:
    *retired, current = [bytes.fromhex(one.key) for one in keys.history(connection)] or [b""]
    number = audit_checkpoints.c.number
    query = select(audit_checkpoints).where(of_gateway(number, gateway)).order_by(number.desc())
    found = connection.execute(query.limit(1 if last_only else None))
    stored = [Checkpoint(VERSION, row.number, row.at, row.link, row.signature, current) for row in found]
    return [_with_its_key(one, retired) for one in reversed(stored)]


def _with_its_key(checkpoint: Checkpoint, retired: Sequence[bytes]) -> Checkpoint:
    candidates = (replace(checkpoint, public_key=key) for key in retired)
    return next((one for one in candidates if one.is_genuine()), checkpoint)


def heads(connection: Connection) -> Checkpoint:
    first, *others = (
        head
        for gateway in gateways_with_chains(connection)
        for head in checkpoints(connection, gateway, last_only=True)
    )
    return replace(first, others=tuple(others))


class Chain:
    """One gateway's hash chain. Each append ends with a checkpoint on its last entry."""

    def __init__(self, connection: Connection, gateway: int = 0, signer: keys.Signer | None = None) -> None:
        self.signer = signer or keys.Signer()
        self.signer.key(connection)
        self._origin = gateway * SPAN
        signed, entered = audit_checkpoints.c.number, audit_entries.c.number
        own_checkpoints = select(audit_checkpoints).where(of_gateway(signed, gateway))
        self._last_checkpoint = own_checkpoints.order_by(signed.desc()).limit(1)
        self._last_number = select(func.max(entered)).where(of_gateway(entered, gateway))
        self._replaceable: set[int] = set()
        """This run's own latest checkpoint. An older one may be the evidence of a fault."""

    def append(self, connection: Connection, drafts: Sequence[Draft], now: float) -> range:
        """Returns the entries' numbers. It links to the last checkpoint, so a truncation stays visible."""
        at = int(now * 1000)
        head = connection.execute(self._last_checkpoint).first()
        last = max(head.number if head else 0, connection.scalar(self._last_number) or self._origin)
        numbers, link = range(last + 1, last + 1 + len(drafts)), head.link if head else FIRST_LINK
        noise, entries = secrets.token_bytes(_NONCE_BYTES * len(drafts)), []
        for index, (kind, details, about) in enumerate(drafts):
            nonce = noise[_NONCE_BYTES * index : _NONCE_BYTES * (index + 1)]
            if about:
                cipher = ChaCha20Poly1305(bytes.fromhex(about.key))
                body = nonce + cipher.encrypt(nonce, json.encode(details), None)
                subject: int | None = about.ref
            else:
                body = plain_body(details, nonce)
                subject = NO_SUBJECT if kind == COUNTS else None
            link = link_of(link, numbers[index], at, kind, subject, digest(body))
            entries.append((numbers[index], at, kind, subject, body, link, None))
        if not entries:
            return numbers
        rows.insert(connection, audit_entries, entries)
        same_hour = head and head.at // CHECKPOINT_MILLISECONDS == at // CHECKPOINT_MILLISECONDS
        if head and same_hour and head.number in self._replaceable:
            rows.delete(connection, audit_checkpoints, number=head.number)
        signature = self.signer.key(connection).sign(_signed(numbers[-1], at, link))
        rows.insert(connection, audit_checkpoints, [(numbers[-1], at, link, signature)])
        self._replaceable = {numbers[-1]}
        return numbers


def _signed(number: int, at: int, link: bytes) -> bytes:
    return json.encode(["veilmq audit checkpoint", VERSION, number, at, link.hex()])
