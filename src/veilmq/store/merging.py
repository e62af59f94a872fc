"""Copies into a restored store what the store that it replaces had recorded since, apart from rules."""

from sqlalchemy import Connection, Table, select

from veilmq.policy.blinded.rules import PutHolderCredentials, PutScopePolicies
from veilmq.store import rows, schema
from veilmq.store.tables import blinded, clock

_AUDIT = schema.audit_entries, schema.audit_checkpoints, schema.audit_counts, schema.audit_open_counts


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
    charters, dossiers = blinded.read(later)
    for charter in charters:
        blinded.write(restored, PutScopePolicies(charter))
    for dossier in dossiers:
        blinded.write(restored, PutHolderCredentials(dossier.scope, (dossier,)))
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
    _copy(later, restored, schema.leftovers, "NOTHING")


def copy_audit(later: Connection, restored: Connection) -> None:
    """Replaces the restored audit with the later one, and copies the keys that encrypt its entries."""
    for table in _AUDIT:
        rows.delete(restored, table)
        _copy(later, restored, table)
    rows.set_variable(restored, "audit_is_open", rows.read_variable(later, "audit_is_open", False))
    update = "UPDATE SET ref = excluded.ref, key = excluded.key, counted_on = excluded.counted_on"
    _copy(later, restored, schema.subjects, update)


def _copy(source: Connection, target: Connection, table: Table, on_conflict: str = "") -> None:
    for some in source.execute(select(table)).partitions(rows.CHUNK):
        rows.insert(target, table, some, on_conflict)
