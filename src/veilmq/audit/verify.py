"""This module verifies each hash chain of the audit, and names the first entry that has been altered."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from msgspec import MsgspecError, json
from sqlalchemy import Connection, Row, bindparam, func, select

from veilmq.audit import chain, keys
from veilmq.audit.chain import Checkpoint
from veilmq.store.rows import CHUNK, Fetcher
from veilmq.store.schema import audit_counts, audit_entries

_COUNTS_OF = Fetcher(select(*audit_counts.c[1:]).where(audit_counts.c.entry == bindparam("entry")))


class Fault(Exception):
    def __init__(self, entry: int, text: str) -> None:
        super().__init__(f"entry {entry} {text}")
        self.entry = entry


class Verified(NamedTuple):
    first: int
    last: int
    rows: int
    crashes: int
    redacted: list[int]
    """The entries that an erasure has changed. Only this server's key vouches for what they say now."""
    chains: int = 1


def verify(connection: Connection, kept_elsewhere: Sequence[Checkpoint] = ()) -> Verified:
    """Checks all chains against the stored checkpoints and any exported ones. Raises `Fault`."""
    kept = [one for checkpoint in kept_elsewhere for one in (checkpoint, *checkpoint.others)]
    gateways = {*chain.gateways_with_chains(connection), *(one.number // chain.SPAN for one in kept)}
    found = [
        _verify(connection, gateway, [one for one in kept if one.number // chain.SPAN == gateway])
        for gateway in sorted(gateways) or [0]
    ]
    rows, crashes = sum(one.rows for one in found), sum(one.crashes for one in found)
    redacted = [number for one in found for number in one.redacted]
    return Verified(found[0].first, found[-1].last, rows, crashes, redacted, len(found))


def _verify(connection: Connection, gateway: int, kept_elsewhere: Sequence[Checkpoint]) -> Verified:
    stored = chain.checkpoints(connection, gateway)
    due: dict[int, list[Checkpoint]] = {}
    for checkpoint in (*stored, *kept_elsewhere):
        due.setdefault(checkpoint.number, []).append(checkpoint)
    numbers = audit_entries.c.number
    entries = select(audit_entries).where(chain.of_gateway(numbers, gateway)).order_by(numbers)
    number, link, vouched = prologue(connection, gateway)
    first, sound_until, rows, crashes = number + 1, number, 0, 0
    for entry in connection.execute(entries.execution_options(yield_per=CHUNK)):
        if entry.number != (number := number + 1):
            raise Fault(number, "is missing" if entry.number > number else "stands twice, or was pruned")
        link = checked_link(entry, link, vouched)
        rows += len(checked_rows(connection, entry)) if entry.kind == chain.COUNTS else 0
        crashes += entry.kind == chain.CRASHED
        for checkpoint in due.pop(number, ()):
            if checkpoint.link != link or not checkpoint.is_genuine():
                raise Fault(
                    sound_until + 1, f"or a later one up to {number} differs from a signed checkpoint"
                )
            sound_until = number
    if beyond := [one for one in due if one > number]:
        raise Fault(
            number + 1, f"is missing, and all after it: a checkpoint shows that there were {max(beyond)}"
        )
    if not stored or stored[-1].number != number:
        raise Fault(stored[-1].number + 1 if stored else first, "and all after it are not signed")
    known = keys.history(connection)
    if stored[-1].public_key.hex() != known[-1].key or not keys.is_unbroken(known):
        raise Fault(number, "is signed with a retired key, or with one that no earlier key vouches for")
    for checkpoint in kept_elsewhere:
        if checkpoint.number < first:
            raise Fault(
                checkpoint.number, "has been pruned, so its checkpoint proves nothing: give a later one"
            )
        if checkpoint.public_key.hex() not in {one.key for one in known}:
            raise Fault(first, "and all after it are signed with another key than the checkpoint")
    own_counts = chain.of_gateway(audit_counts.c.entry, gateway)
    if rows != connection.scalar(select(func.count()).where(own_counts)):
        unknown = audit_counts.c.entry.not_in(select(numbers).where(audit_entries.c.kind == chain.COUNTS))
        stray = connection.scalar(select(func.min(audit_counts.c.entry)).where(own_counts, unknown))
        raise Fault(stray or 0, "has been given counts that it never had")
    return Verified(first, number, rows, crashes, sorted(vouched))


def prologue(connection: Connection, gateway: int) -> tuple[int, bytes, dict[int, str]]:
    """Returns the last pruned entry's number and link, and the digests of the redacted entries."""
    number, link, vouched = gateway * chain.SPAN, chain.FIRST_LINK, dict[int, str]()
    notes = audit_entries.c.subject.is_(None), audit_entries.c.kind.in_([chain.PRUNED, chain.ERASED])
    own = select(audit_entries).where(chain.of_gateway(audit_entries.c.number, gateway))
    for entry in connection.execute(own.where(*notes).order_by(audit_entries.c.number)):
        try:
            details = json.decode(entry.body)
            if entry.kind == chain.PRUNED:
                number, link = int(details["through"]), bytes.fromhex(details["link"])
            else:
                vouched |= {int(key): value for key, value in details["redacted"].items()}
        except (MsgspecError, KeyError, TypeError, ValueError, AttributeError):
            raise Fault(entry.number, "has been altered") from None
    return number, link, vouched


def checked_link(entry: Row[Any], previous: bytes, vouched: dict[int, str]) -> bytes:
    try:
        body_digest = chain.digest(entry.body)
        if entry.redacted and vouched.get(entry.number) == body_digest.hex():
            body_digest = entry.redacted
        link = chain.link_of(previous, entry.number, entry.at, entry.kind, entry.subject, body_digest)
    except TypeError:
        link = b""
    if link != entry.link:
        raise Fault(entry.number, f"({str(entry.kind)[:40]!r}) has been altered or moved")
    return link


def checked_rows(connection: Connection, entry: Row[Any]) -> list[list[int]]:
    counts = _COUNTS_OF.fetch(connection, entry=entry.number)
    all_numbers = {type(value) for row in counts for value in row} <= {int}
    if not all_numbers or chain.digest_of_counts(counts) != json.decode(entry.body)["digest"]:
        raise Fault(entry.number, "has counts that have been altered, added or removed")
    return counts
