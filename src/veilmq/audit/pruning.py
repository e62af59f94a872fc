"""Drops what is older than the retention, a little at a time, and leaves the chain verifiable."""

from sqlalchemy import Connection, exists, func, select

from veilmq.audit import chain
from veilmq.audit.scribe import DAY, Scribe
from veilmq.store import schema
from veilmq.store.schema import audit_checkpoints, audit_counts, audit_entries, audit_open_counts

STEP = 100_000
"""Entries, and rows of counts, in one transaction."""


def prune(connection: Connection, scribe: Scribe, retention_days: int, now: float) -> bool:
    """Gives whether there may be more. It cuts where no later count names an earlier flow."""
    number = audit_entries.c.number
    cutoff = int((now - retention_days * DAY) * 1000)
    first = connection.scalar(select(func.min(number))) or 0
    young = connection.scalar(select(number).where(audit_entries.c.at >= cutoff).order_by(number).limit(1))
    is_boundary = audit_entries.c.kind.in_([chain.DAY, chain.STARTED])
    boundary = connection.scalar(select(func.max(number)).where(is_boundary, number <= (young or 1 << 62)))
    if not boundary or boundary <= first:
        return False
    by_rows = connection.scalar(
        select(audit_counts.c.entry).order_by(audit_counts.c.entry).offset(STEP).limit(1)
    )
    through = min(boundary - 1, first + STEP, by_rows or boundary)
    link = connection.scalar(select(audit_entries.c.link).where(number == through))
    if link is None:
        return False  # The chain is broken here, and that must stay to be seen.
    scribe.note(connection, chain.PRUNED, {"through": through, "link": link.hex()}, now)
    connection.execute(audit_counts.delete().where(audit_counts.c.entry <= through))
    connection.execute(audit_entries.delete().where(number <= through))
    connection.execute(audit_checkpoints.delete().where(audit_checkpoints.c.number <= through))
    if through == boundary - 1:
        _forget_unmentioned_subjects(connection, _day_of(connection, boundary))
    return True


def _forget_unmentioned_subjects(connection: Connection, day: int) -> None:
    """A template makes a subject of every name that a publisher uses, and those must not pile up."""
    ref = schema.subjects.c.ref
    tables = schema.consents, schema.bindings, audit_entries
    mentions = [exists().where(table.c.subject == ref) for table in tables]
    open_now = ref.in_(select(audit_open_counts.c.subject))
    connection.execute(
        schema.subjects.delete().where(
            *(~one for one in mentions), ~open_now, schema.subjects.c.counted_on < day
        )
    )


def _day_of(connection: Connection, number: int) -> int:
    at: int = connection.scalar(select(audit_entries.c.at).where(audit_entries.c.number == number))
    return at // 1000 // DAY
