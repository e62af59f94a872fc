"""This module turns each rule change into audit records, which hold no password hash, key or token."""

from collections.abc import Iterator, Mapping, Sequence
from hashlib import sha256
from typing import Any, NamedTuple, assert_never

from msgspec import to_builtins

from veilmq.pacing import Sharded, empty
from veilmq.policy import changes
from veilmq.policy.access import directory, service_registry
from veilmq.policy.access.accounts import Account
from veilmq.policy.access.directory import DirectoryChange
from veilmq.policy.access.service_registry import RegistryChange
from veilmq.policy.blinded import rules
from veilmq.policy.changes import PolicyChange, PurposeChange, PutView
from veilmq.policy.consent import subject_changes
from veilmq.policy.consent.states import ConsentEvent
from veilmq.policy.consent.subject_changes import SubjectChange
from veilmq.policy.consent.templates import Templates
from veilmq.policy.history import Rule
from veilmq.policy.revisions import NEVER

CONSENT = "consent"
NAME_FIELDS = frozenset({"by", "reader", "user", "client_id", "consumer", "owner", "fence", "source"})
FILTER_FIELDS = frozenset(
    {"filter", "reservation", "publish", "subscribe", "reserve", "deny", "unless", "topic"}
)
"""An erasure looks for the subject's id in these two kinds of field."""


class Record(NamedTuple):
    kind: str
    details: dict[str, Any]
    subject: str | None = None


def records_of(
    change: PolicyChange | RegistryChange, templates: Templates, users: Mapping[str, Account] | None = None
) -> Iterator[Record]:
    """`users` are the accounts as they were before the change."""
    if isinstance(change, SubjectChange):
        yield from _of_subjects(change)
    elif isinstance(change, DirectoryChange):
        yield from _of_directory(change, users or {})
    elif isinstance(change, RegistryChange):
        yield from _of_registry(change)
    elif isinstance(change, rules.BlindChange):
        yield _of_blinding(change)
    else:
        kind, details, _ = _of_topics(change)
        named = templates.names_in(details["filter"]) if "filter" in details else []
        yield Record(kind, details, named[0] if named else None)


def _of_topics(change: PurposeChange | PutView) -> Record:
    match change:
        case changes.Reserve(reservation):
            allow, prohibit = reservation.purposes
            details: dict[str, Any] = {"filter": reservation.filter, "allow": allow, "prohibit": prohibit}
            if reservation.max_age:
                details["max_age"] = reservation.max_age
            return Record("reservation.put", details)
        case changes.Unreserve(topic_filter):
            return Record("reservation.removed", {"filter": topic_filter})
        case changes.Presubscribe():
            return Record("presubscription.put", to_builtins(change))
        case changes.SetMode(mode):
            return Record("setting.put", {"mode": mode})
        case changes.Declare(declarations):
            return Record("record.put", to_builtins(declarations))
        case changes.SetAllowWithoutReservation(allow):
            return Record("setting.put", {"allow_without_reservation": allow})
        case changes.Clear():
            return Record("policy.cleared", {})
        case changes.TakeSnapshot():
            return Record("snapshot.taken", {})
        case changes.RestoreSnapshot():
            return Record("snapshot.restored", {})
        case changes.PutView(rule):
            return Record(f"view.{_verb(rule)}", to_builtins(rule.view))
        case _:
            assert_never(change)


def _of_consent_events(events: Sequence[ConsentEvent]) -> Iterator[Record]:
    by_subject = Sharded[str, list[ConsentEvent]]()
    for event in events:
        by_subject.setdefault(event.subject, []).append(event)
    for event in events:
        if own := by_subject.get(event.subject, []):
            details: dict[str, Any] = {
                "acts": [(one.purpose, one.deed, one.until, one.source) for one in own]
            }
            if any(one.evidence for one in own):
                details["evidence"] = [to_builtins(one.evidence) for one in own]
            yield Record(CONSENT, details, event.subject)
            own.clear()
    empty(*by_subject.shards)


def _of_subjects(change: SubjectChange) -> Iterator[Record]:
    match change:
        case subject_changes.ChangeCatalog(put, removed):
            yield from (Record("purpose.put", to_builtins(entry)) for entry in put)
            yield from (Record("purpose.removed", {"path": path}) for path in removed)
        case subject_changes.ReplaceCatalog(catalog):
            yield from (Record("purpose.put", to_builtins(entry)) for entry in catalog.listings.values())
        case subject_changes.PutTemplate(rule):
            yield Record(f"template.{_verb(rule)}", {"template": rule.template})
        case subject_changes.PutBinding(one):
            if one.subject is not None:
                period = {"starts": one.starts, "ends": one.ends}
                bound = {"filter": one.filter} if one.device is None else {"device": one.device}
                yield Record(f"binding.{_verb(one)}", {**bound, **period}, one.subject)
        case subject_changes.PutField(field_rule):
            yield Record(f"field.{_verb(field_rule)}", to_builtins(field_rule.field))
        case subject_changes.PutPseudonymKeys(keys):
            yield Record("pseudonym-keys.made", {"count": len(keys)})
        case subject_changes.PutConsents(events):
            yield from _of_consent_events(events)
        case subject_changes.PutNotice(notice):
            details = {"path": notice.purpose, "version": notice.version, "language": notice.language}
            details["requires_new_consent"] = notice.requires_new_consent
            yield Record("notice.added", {**details, "sha256": sha256(notice.text.encode()).hexdigest()})
        case subject_changes.Restrict(name) | subject_changes.Unrestrict(name):
            is_restricting = isinstance(change, subject_changes.Restrict)
            yield Record("subject.restricted" if is_restricting else "subject.unrestricted", {}, name)
        case subject_changes.BeginErasure(erasure):
            yield Record("subject.erasing", {}, erasure.subject)
        case subject_changes.PutTombstones():
            pass  # They name nobody, and the restore's own entry counts them.
        case subject_changes.FinishErasure():
            pass  # Its entry has to vouch for the redactions, so it is made with them.
        case _:
            assert_never(change)


def _verb(rule: Rule) -> str:
    if rule.retracted:
        return "retracted"
    return "put" if rule.ended == NEVER else "removed"


def _of_directory(change: DirectoryChange, users: Mapping[str, Account]) -> Iterator[Record]:
    match change:
        case directory.PutAccounts(accounts):
            for one in accounts:
                # The id changes with the password, and tells nothing of it.
                password_id = one.password and one.password.id
                login: dict[str, Any] = {"user": one.name, "status": one.status, "password_id": password_id}
                earlier = users.get(one.name)
                if earlier and password_id and password_id != (earlier.password and earlier.password.id):
                    login["new_password"] = True
                yield Record("user.put", login | to_builtins(one.rights))
        case directory.RemoveAccount(name):
            yield Record("user.removed", {"user": name})
        case directory.PutIssuer(issuer):
            terms = {"issuer": issuer.name, "url": issuer.url, "audience": issuer.audience}
            if issuer.roles:
                terms["roles"] = to_builtins(issuer.roles)
            yield Record("issuer.put", {**terms, "keys": [key.anchor for key in issuer.keys]})
        case directory.RemoveIssuer(name):
            yield Record("issuer.removed", {"issuer": name})
        case directory.RevokeTokens(issuer_name, token_id):
            yield Record("token.revoked", {"issuer": issuer_name, "id": token_id})
        case _:
            assert_never(change)


def _of_registry(change: RegistryChange) -> Iterator[Record]:
    for verb, records in zip(("put", "removed"), service_registry.records_of(change), strict=True):
        for one in records:
            if isinstance(one, service_registry.System):
                yield Record(f"system.{verb}", {"user": one.name, "address": one.address, "port": one.port})
            elif isinstance(one, service_registry.Entry):
                offer = {"provider": one.provider, "service": one.service, "topic": one.uri}
                metadata = {key: one.metadata.get(key) for key in ("action", "purposes")}
                yield Record(f"service.{verb}", offer | metadata)
            else:
                rule = {name: getattr(one, name) for name in ("id", "consumer", "provider", "service")}
                yield Record(f"rule.{verb}", rule)


def _of_blinding(change: rules.BlindChange) -> Record:
    scope = {"scope": change.scope.hex()}
    match change:
        case rules.PutScopePolicies(policies):
            filters = [one.filter for one in policies.types]
            return Record("blinded-policies.put", {**scope, "epoch": policies.epoch, "filter": filters})
        case rules.PutHolderCredentials(_, holders):
            revoked = sum(not one.credentials for one in holders)
            return Record("credentials.put", {**scope, "issued": len(holders) - revoked, "revoked": revoked})
        case rules.DropScope():
            return Record("blinded-policies.removed", scope)
        case _:
            assert_never(change)
