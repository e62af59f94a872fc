"""This module deletes audit entries past the retention period, in batches, and keeps the chain verifiable."""

from sqlalchemy import Connection, exists, func, select

from veilmq.audit import chain
from veilmq.audit.writer import DAY, AuditWriter
from veilmq.store import schema
from veilmq.store.schema import audit_checkpoints, audit_counts, audit_entries, audit_open_counts
from veilmq.store.tables import clock
from veilmq.timekeeping import TOLERANCE

STEP = 100_000
"""The most entries, and the most rows of counts, that one transaction deletes."""


def prune(connection: Connection, writer: AuditWriter, retention_days: int, now: float) -> bool:
    """Prunes one batch, and returns whether more may be left. A clock jump does not age entries."""
    cutoff = int(clock.ago(connection, retention_days * DAY) * 1000)
    for gateway in chain.gateways_with_chains(connection):
        if _prune(connection, writer.of_gateway(connection, gateway, now), cutoff, now):
            return True
    return False


def _prune(connection: Connection, writer: AuditWriter, cutoff: int, now: float) -> bool:
    """Prunes one chain, up to a day's end or a restart, since no count refers back across those."""
    number, entry, origin = audit_entries.c.number, audit_counts.c.entry, writer.gateway * chain.SPAN
    own = chain.of_gateway(number, writer.gateway)
    first = connection.scalar(select(func.min(number)).where(own)) or origin
    young = _first_young(connection, writer.gateway, cutoff, now)
    is_boundary = audit_entries.c.kind.in_([chain.DAY, chain.STARTED])
    old = number.between(first, young) if young else own
    boundary = connection.scalar(select(func.max(number)).where(old, is_boundary))
    if not boundary or boundary <= first:
        return False
    by_rows = connection.scalar(select(entry).where(entry > origin).order_by(entry).offset(STEP).limit(1))
    through = min(boundary - 1, first + STEP, by_rows or boundary)
    link = connection.scalar(select(audit_entries.c.link).where(number == through))
    if link is None:
        return False  # The chain is broken here, and that must stay to be seen.
    writer.note(connection, chain.PRUNED, {"through": through, "link": link.hex()}, now)
    for column in entry, number, audit_checkpoints.c.number:
        connection.execute(column.table.delete().where(column.between(origin, through)))
    if through == boundary - 1:
        _forget_unmentioned_subjects(connection, _oldest_day(connection))
    return True


def _first_young(connection: Connection, gateway: int, cutoff: int, now: float) -> int | None:
    """Finds the first entry to keep. One that is dated in the future counts as old as the next one."""
    number, at = audit_entries.c.number, audit_entries.c.at
    own = select(number).where(chain.of_gateway(number, gateway)).limit(1)
    present = connection.scalar(own.where(at.between(cutoff, int((now + TOLERANCE) * 1000))).order_by(number))
    earlier = own.where(number < present) if present else own
    last_old = connection.scalar(earlier.where(at < cutoff).order_by(number.desc()))
    young: int | None = connection.scalar(own.where(number > (last_old or 0)).order_by(number))
    return young


def _forget_unmentioned_subjects(connection: Connection, day: int) -> None:
    """Deletes the subjects that nothing refers to. A template makes one for every id in a topic."""
    ref = schema.subjects.c.ref
    tables = schema.consents, schema.bindings, schema.restrictions, audit_entries
    unmentioned = [~exists().where(table.c.subject == ref) for table in tables]
    open_now = ref.in_(select(audit_open_counts.c.subject))
    is_old = schema.subjects.c.counted_on < day
    connection.execute(schema.subjects.delete().where(*unmentioned, ~open_now, is_old))


def _oldest_day(connection: Connection) -> int:
    """Returns the oldest day in any chain, since a subject may have been counted in just one."""
    return int((connection.scalar(select(func.min(audit_entries.c.at))) or 0) // 1000 // DAY)
