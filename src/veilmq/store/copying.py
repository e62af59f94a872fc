"""This module copies between stores: a whole one to PostgreSQL, or later records into a restored backup."""

from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import Connection, Table, func, select

from veilmq.errors import StoreError
from veilmq.policy.blinded.rules import PutHolderCredentials, PutScopePolicies
from veilmq.store import rows, schema
from veilmq.store.database import Database, LockScope, migrate
from veilmq.store.schema import metadata, variables
from veilmq.store.tables import blinded, clock

_ORIGIN = "copied_from"
_AUDIT = schema.audit_entries, schema.audit_checkpoints, schema.audit_counts, schema.audit_open_counts


def copy(source: Database, target: Database) -> dict[str, int]:
    """Copies everything into an empty database in one transaction. Returns each table's number of rows."""
    with _named(source), source.writing() as reader:
        migrate(reader)
        with _named(target), target.writing(LockScope.EVERYTHING) as writer:
            migrate(writer)
            if writer.scalar(select(func.count()).select_from(variables)):
                raise StoreError("it has been used already: give an empty database")
            counts = dict.fromkeys(metadata.tables, 0)
            for table in metadata.sorted_tables:
                for some in reader.execute(select(table)).mappings().partitions(rows.CHUNK):
                    writer.execute(table.insert(), [dict(row) for row in some])
                    counts[table.name] += len(some)
            rows.set_variable(writer, _ORIGIN, _mark_of(reader))
    return counts


def was_copied(source: Database, target: Database) -> bool:
    """Whether the target is a copy of the source, and no rule has changed in the source since."""
    with source.reading() as original, target.reading() as shared:
        return bool(rows.read_variable(shared, _ORIGIN) == _mark_of(original))


def _mark_of(connection: Connection) -> list[object]:
    return [rows.read_variable(connection, name) for name in ("authority_instance", "revision")]


@contextmanager
def _named(database: Database) -> Iterator[None]:
    try:
        yield
    except StoreError as error:
        if isinstance(error.__cause__, StoreError):
            raise
        raise StoreError(f"cannot copy, because of {database}: {error}") from error


def is_same_store(one: Connection, other: Connection) -> bool:
    """Whether both go back to one first start, and so share their keys."""
    return bool(rows.read_variable(one, "erasure_secret") == rows.read_variable(other, "erasure_secret"))


def copy_revocations(later: Connection, restored: Connection) -> int:
    """Copies the revocations of tokens, links and blinded credentials. Returns the number for tokens."""
    before = {(row.issuer, row.id) for row in restored.execute(select(schema.revoked_tokens))}
    revoked = later.execute(select(schema.revoked_tokens))
    tokens = [tuple(row) for row in revoked if (row.issuer, row.id) not in before]
    rows.insert(restored, schema.revoked_tokens, tokens)
    for row in later.execute(select(schema.passes)).mappings():
        own = restored.scalar(select(schema.passes.c.until).where(schema.passes.c.digest == row["digest"]))
        rows.put(restored, schema.passes, digest=row["digest"], until=max(row["until"], own or 0))
    # Each has its authority's revision, and an older one is ignored.
    all_policies, all_credentials = blinded.read(later)
    for policies in all_policies:
        blinded.write(restored, PutScopePolicies(policies))
    for credentials in all_credentials:
        blinded.write(restored, PutHolderCredentials(credentials.scope, (credentials,)))
    return len(tokens)


def copy_counters_and_deletions(later: Connection, restored: Connection) -> None:
    """Keeps counters from going back, and deleted authorization rules from returning."""
    last_id = rows.read_variable(later, "last_registry_id", 0)
    rules = schema.authorization_rules
    for rule_id in set(restored.scalars(select(rules.c.id))) - set(later.scalars(select(rules.c.id))):
        if rule_id <= last_id:
            rows.delete(restored, rules, id=rule_id)
    for name in "last_registry_id", "last_counted_revision":
        values = (rows.read_variable(side, name) for side in (later, restored))
        if known := [one for one in values if one is not None]:
            rows.set_variable(restored, name, max(known))
    if readings := [one for side in (later, restored) if (one := clock.read(side))]:
        clock.write(restored, max(readings, key=lambda one: one.steady))
    for table in schema.leftovers, schema.pseudonyms:
        _copy_table(later, restored, table, "NOTHING")


def copy_recipients(later: Connection, restored: Connection) -> None:
    """Keeps the later webhooks, outbox and receipts, so that no removed one returns and no event is lost."""
    for table in (
        schema.webhooks,
        schema.recipient_events,
        schema.outbox,
        schema.receipts,
        schema.confirmations,
    ):
        rows.delete(restored, table)
        _copy_table(later, restored, table)


def copy_audit(later: Connection, restored: Connection) -> None:
    """Replaces the restored audit with the later one, and copies the keys that encrypt its entries."""
    for table in _AUDIT:
        rows.delete(restored, table)
        _copy_table(later, restored, table)
    rows.set_variable(restored, "audit_is_open", rows.read_variable(later, "audit_is_open", False))
    update = "UPDATE SET ref = excluded.ref, key = excluded.key, counted_on = excluded.counted_on"
    _copy_table(later, restored, schema.subjects, update)


def _copy_table(source: Connection, target: Connection, table: Table, on_conflict: str = "") -> None:
    for some in source.execute(select(table)).partitions(rows.CHUNK):
        rows.insert(target, table, some, on_conflict)
