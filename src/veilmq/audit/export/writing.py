"""`Export` writes the audit in small pieces. Each takes one short transaction, so no erasure waits for it."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

from cryptography.exceptions import InvalidTag
from msgspec import json
from sqlalchemy import Connection, Row, bindparam, func, select

from veilmq.audit import chain, keys, verify
from veilmq.audit.export import lines
from veilmq.audit.export.screening import Screen
from veilmq.audit.verify import Fault
from veilmq.errors import refused
from veilmq.store.schema import audit_entries, subjects
from veilmq.store.tables import subjects as subject_rows

PIECE_ENTRIES = 250
PIECE_BYTES = 1 << 18

_NUMBER = audit_entries.c.number
_ENTRIES = (
    select(audit_entries, subjects.c.key)
    .outerjoin(subjects, subjects.c.ref == audit_entries.c.subject)
    .where(_NUMBER.between(bindparam("first"), bindparam("last")))
    .order_by(_NUMBER)
)


@dataclass(slots=True)
class _Position:
    """How far the export has come in one chain."""

    head: chain.Checkpoint
    number: int
    link: bytes
    vouched: dict[int, str]
    has_begun: bool = False


class Export:
    """It covers the entries that exist when it is made. It checks each, so that it never signs a forgery."""

    def __init__(
        self,
        connection: Connection,
        signer: keys.Signer,
        now: float,
        names: Collection[str] = (),
        is_erased: Callable[[str], bool] = lambda _: False,
    ) -> None:
        """`names` are the users and readers that the export may name. Raises `Fault` or `Refusal`."""
        self._key, known = signer.key(connection), keys.history(connection)
        self._screen = Screen(connection, names, is_erased)
        for name in names:
            if self._screen.has_id(connection, name):
                raise refused(f"the name {name!r} holds a subject's id, so an export cannot show it")
        self._chains = [_start_of(connection, one, known) for one in chain.gateways_with_chains(connection)]
        entries = sum(one.head.number - one.number for one in self._chains)
        header = lines.Header(lines.FORMAT, lines.VERSION, int(now * 1000), entries, len(self._chains), known)
        self._header = lines.encoded(header)
        self._hash = sha256()
        self.is_complete = False

    def next_piece(self, connection: Connection) -> bytes:
        """Raises `Fault` if the audit is not intact."""
        piece, self._header = bytearray(self._header), b""
        for some in self._next_lines(connection, self._chains[0]) if self._chains else ():
            piece += some
            if len(piece) > PIECE_BYTES:
                break
        self._hash.update(piece)
        self._chains = [one for one in self._chains if one.number < one.head.number]
        if not self._chains:
            piece += lines.encoded({"end": self._key.sign(lines.signed(self._hash.digest())).hex()})
            self.is_complete = True
        return bytes(piece)

    def _next_lines(self, connection: Connection, at: _Position) -> Iterator[bytes]:
        head, gateway = at.head, at.head.number // chain.SPAN
        if not at.has_begun:
            at.has_begun = True
            checkpoint = head.number, head.at, head.link.hex(), head.signature.hex()
            yield lines.encoded(lines.ChainStart(gateway, at.number, at.link.hex(), *checkpoint))
        last = min(at.number + PIECE_ENTRIES, head.number)
        for row in connection.execute(_ENTRIES, {"first": at.number + 1, "last": last}).all():
            if row.number != at.number + 1:
                break
            if row.redacted and at.vouched.get(row.number) != chain.digest(row.body).hex():
                _, _, at.vouched = verify.prologue(connection, gateway)  # An erasure may have run meanwhile.
            at.number, at.link = row.number, verify.checked_link(row, at.link, at.vouched)
            if at.number == head.number and at.link != head.link:
                raise Fault(at.number, "or an earlier one differs from a signed checkpoint")
            counts = sorted(verify.checked_rows(connection, row)) if row.kind == chain.COUNTS else []
            yield lines.encoded(self._entry(connection, row)) + b"".join(map(lines.encoded, counts))
        if at.number < last:
            raise Fault(at.number + 1, "is missing. If it was pruned just now, export again")

    def _entry(self, connection: Connection, row: Row[Any]) -> lines.Entry:
        entry = lines.Entry(row.number, row.at, row.kind, row.subject, redacted=bool(row.redacted))
        details = _details(row)
        details.pop("salt", None)
        shown = self._screen.shown(connection, row.kind, details)
        # A body holds its salt, so it travels only if there is nothing left to guess.
        if shown == details and not row.subject and not row.redacted:
            entry.body = row.body.decode()
        else:
            entry.digest, entry.shown = (row.redacted or chain.digest(row.body)).hex(), shown or None
        return entry


def _details(row: Row[Any]) -> dict[str, Any]:
    if not row.subject:
        return json.decode(row.body, type=dict[str, Any])
    try:
        return chain.unseal(row.body, subject_rows.SubjectRef(row.subject, row.key)) if row.key else {}
    except InvalidTag:
        raise Fault(row.number, "cannot be read with its subject's key") from None


def _start_of(connection: Connection, gateway: int, known: list[keys.PublicKey]) -> _Position:
    number, link, vouched = verify.prologue(connection, gateway)
    last = connection.scalar(select(func.max(_NUMBER)).where(chain.of_gateway(_NUMBER, gateway))) or 0
    for head in chain.checkpoints(connection, gateway, last_only=True):
        if head.number >= last > number and head.public_key.hex() == known[-1].key and head.is_genuine():
            return _Position(head, number, link, vouched)
    raise Fault(last, "ends a chain, and is not signed with the current key")
