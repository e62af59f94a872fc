"""This module stores subjects, consents, bindings, erasures, templates, fields and the catalog."""

import secrets
from collections.abc import Collection
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple, assert_never

from msgspec import convert, json, structs, to_builtins
from sqlalchemy import Connection, Row, bindparam, exists, select

from veilmq.pacing import empty, sorted_in_runs
from veilmq.policy.consent import subject_changes as changes
from veilmq.policy.consent.bindings import after_erasure
from veilmq.policy.consent.notices import PurposeNotice
from veilmq.policy.consent.states import Consents, ConsentState, settled
from veilmq.policy.consent.subject_changes import Erasure, SubjectChange, SubjectsState, Tombstone
from veilmq.policy.history import Binding, FieldRule, LevelDigests, TemplateRule
from veilmq.policy.purposes.catalog import Catalog
from veilmq.policy.revisions import THIS_REVISION
from veilmq.store import rows
from veilmq.store.schema import (
    bindings,
    consents,
    erasures,
    purpose_notices,
    restrictions,
    subject_fields,
    subjects,
    templates,
)
from veilmq.store.tables import discovery, pseudonyms

SCRUB_IS_DUE = "scrub_is_due"
_KEY_BYTES, _REF_BYTES = 32, 8
_BY_NAME = rows.Fetcher(
    select(subjects.c.name, subjects.c.ref, subjects.c.key).where(
        subjects.c.name.in_(bindparam("names", expanding=True))
    )
)


class SubjectRef(NamedTuple):
    """A subject's random id and key, which stand for them in every other table."""

    ref: int
    key: str
    """The key, in hexadecimal, that encrypts the audit's details about this subject."""


def find(connection: Connection, names: Collection[str]) -> dict[str, SubjectRef]:
    found = (_BY_NAME.fetch(connection, names=some) for some in rows.chunks(list(names)))
    return {name: SubjectRef(ref, key) for some in found for name, ref, key in some}


def ensure(connection: Connection, names: Collection[str]) -> dict[str, SubjectRef]:
    found = find(connection, names)
    new = list(sorted_in_runs((name for name in names if name not in found), str))
    size = _REF_BYTES + _KEY_BYTES
    for some in rows.chunks(new):
        noise = secrets.token_bytes(size * len(some))
        for index, name in enumerate(some):
            own = noise[size * index : size * (index + 1)]
            found[name] = SubjectRef(int.from_bytes(own[:_REF_BYTES]) >> 1 | 1, own[_REF_BYTES:].hex())
        rows.insert(connection, subjects, [(name, *found[name], 0) for name in some], "NOTHING")
        if not rows.is_sqlite(connection):  # Another gateway may have added one meanwhile.
            found.update(find(connection, some))
    return found


def prepare(connection: Connection) -> None:
    if not rows.read_variable(connection, "erasure_secret"):
        rows.set_variable(connection, "erasure_secret", secrets.token_hex(32))


def read(connection: Connection) -> SubjectsState:
    state = SubjectsState(_secret(connection), read_catalog(connection))
    stored_templates = connection.scalars(select(templates.c.record))
    state.templates = [json.decode(one, type=TemplateRule) for one in stored_templates]
    state.fields = [
        json.decode(one, type=FieldRule) for one in connection.scalars(select(subject_fields.c.record))
    ]
    state.pseudonym_keys = pseudonyms.read_keys(connection)
    decode = json.Decoder(Consents).decode
    shared: dict[ConsentState, ConsentState] = {}  # An import leaves many alike.
    text = cache(str)
    query = select(subjects.c.name, consents.c.record).join(consents, consents.c.subject == subjects.c.ref)
    for name, record in connection.execute(query):
        if len(shared) > 10_000:
            shared.clear()
        state.consents[name] = {text(key): shared.setdefault(one, one) for key, one in decode(record).items()}
    named = select(subjects.c.name, bindings).outerjoin_from(
        bindings, subjects, bindings.c.subject == subjects.c.ref
    )
    state.bindings = [_binding(row, row.name) for row in connection.execute(named.order_by(bindings.c.added))]
    state.notices = [PurposeNotice(*row) for row in connection.execute(select(purpose_notices))]
    restricted = select(subjects.c.name, restrictions).join(
        restrictions, restrictions.c.subject == subjects.c.ref
    )
    state.restricted = {
        row.name: changes.Restriction(row.at, row.revision) for row in connection.execute(restricted)
    }
    for row in connection.execute(select(erasures)):
        state.tombstones[row.tag] = Tombstone(row.revision, row.shut)
        if row.unfinished:
            erasure = json.decode(row.unfinished, type=Erasure)
            state.unfinished[erasure.subject] = erasure
    return state


def write(connection: Connection, change: SubjectChange, revision: int) -> None:
    match change:
        case changes.ChangeCatalog(put, removed):
            catalog = read_catalog(connection).after(put, set(removed), revision)
            rows.set_variable(connection, "catalog", to_builtins(catalog))
        case changes.ReplaceCatalog(catalog):
            rows.set_variable(connection, "catalog", to_builtins(catalog))
        case changes.PutTemplate(rule):
            rule = rule.settled(revision)
            rows.put(connection, templates, id=rule.id, record=json.encode(rule).decode())
        case changes.PutField(field_rule):
            kept = field_rule.settled(revision).as_kept(level_digests(connection))
            rows.put(connection, subject_fields, id=kept.id, record=json.encode(kept).decode())
        case changes.PutPseudonymKeys(keys):
            pseudonyms.add_keys(connection, keys)
        case changes.PutBinding(binding):
            _put_binding(connection, binding.settled(revision))
        case changes.PutConsents(_, results):
            _put_consents(connection, results, revision)
        case changes.PutNotice(notice):
            rows.put(connection, purpose_notices, **structs.asdict(notice))
        case changes.Restrict() | changes.Unrestrict():
            _put_restriction(connection, change, revision)
        case changes.BeginErasure():
            erased_at = revision if change.revision == THIS_REVISION else change.revision
            _begin_erasure(connection, change, erased_at)
        case changes.PutTombstones(tombstones):
            for tag, tombstone in tombstones.items():
                rows.put(connection, erasures, tag=tag, **tombstone._asdict())
                pseudonyms.destroy_key(connection, tag)
                pseudonyms.forget(connection, tag)
        case changes.FinishErasure(erasure, tag):
            connection.execute(erasures.update().where(erasures.c.tag == tag), {"unfinished": None})
            # An erasure that a restore repeats may find that the subject has come back since.
            is_unused = [
                ~exists().where(one.c.subject == subjects.c.ref) for one in (bindings, consents, restrictions)
            ]
            connection.execute(subjects.delete().where(subjects.c.name == erasure.subject, *is_unused))
            pseudonyms.forget(connection, tag, erasure.subject if erasure.with_user else None)
            discovery.forget(connection)
            rows.set_variable(connection, SCRUB_IS_DUE, True)
        case _:
            assert_never(change)


def level_digests(connection: Connection) -> LevelDigests:
    return LevelDigests(_secret(connection))


def _put_consents(connection: Connection, results: dict[str, Consents], revision: int) -> None:
    refs = [
        (own.ref, name)
        for names in rows.chunks(list(sorted_in_runs(results, str)))
        for name, own in ensure(connection, names).items()
    ]
    # A chunk at a time, since a record holds all of a subject's consents.
    for some in rows.chunks(list(sorted_in_runs(refs, itemgetter(0)))):
        records = [(ref, json.encode(settled(results[name], revision)).decode()) for ref, name in some]
        rows.insert(connection, consents, records, "UPDATE SET record = excluded.record")
    empty(refs)


def _put_restriction(connection: Connection, change: changes.RestrictionChange, revision: int) -> None:
    ref = ensure(connection, [change.subject])[change.subject].ref
    if isinstance(change, changes.Restrict):
        rows.put(connection, restrictions, subject=ref, at=change.at, revision=revision)
    else:
        rows.delete(connection, restrictions, subject=ref)


def _begin_erasure(connection: Connection, change: changes.BeginErasure, revision: int) -> None:
    name, unfinished = change.erasure.subject, json.encode(change.erasure).decode()
    rows.put(connection, erasures, tag=change.tag, revision=revision, shut=change.shut, unfinished=unfinished)
    ref, digests = ensure(connection, [name])[name].ref, level_digests(connection)
    rows.delete(connection, consents, subject=ref)
    rows.delete(connection, restrictions, subject=ref)
    pseudonyms.destroy_key(connection, change.tag)
    for row in connection.execute(select(bindings).where(bindings.c.subject == ref)).all():
        erased = after_erasure(_binding(row, name), digests, revision, keep_closed=change.keep_closed)
        _put_binding(connection, erased)


def _binding(row: Row[Any], subject: str | None) -> Binding:
    revisions = {"id": row.id, "added": row.added, "ended": row.ended, "retracted": row.retracted}
    return Binding(subject, row.filter, row.starts, row.ends, row.kept_closed, **revisions)


def _put_binding(connection: Connection, binding: Binding) -> None:
    name = binding.subject
    ref = None if name is None else ensure(connection, [name])[name].ref
    rows.put(connection, bindings, **{**structs.asdict(binding), "subject": ref})


def _secret(connection: Connection) -> bytes:
    return bytes.fromhex(rows.read_variable(connection, "erasure_secret"))


def read_catalog(connection: Connection) -> Catalog:
    return convert(rows.read_variable(connection, "catalog", {}), Catalog)
