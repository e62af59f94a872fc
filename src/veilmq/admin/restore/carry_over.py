"""`CarryOver` works out the changes that give a restored backup the restrictions made since.

A restore may undo what opened something, such as a grant. It never undoes what closed something.
"""

from collections.abc import Iterable, Iterator
from functools import reduce
from math import inf
from typing import TypeVar

from msgspec.structs import replace

from veilmq.admin.erasure.rules import filters_with_messages, is_removable, removals
from veilmq.mqtt.topics import split_share
from veilmq.policy.access.accounts import ANONYMOUS, OWN_ISSUER, Account, Status, is_local
from veilmq.policy.access.directory import PutAccounts, PutIssuer, RemoveIssuer
from veilmq.policy.changes import PolicyChange, PutView
from veilmq.policy.consent import subject_changes as changes
from veilmq.policy.consent.bindings import after_erasure
from veilmq.policy.consent.states import ConsentAction, ConsentEvent, Consents, ConsentState, state_for
from veilmq.policy.engine import Policy
from veilmq.policy.history import FieldRule, Rule, TemplateRule, ViewRule
from veilmq.policy.purposes.catalog import Catalog, CatalogEntry
from veilmq.policy.revisions import NEVER
from veilmq.policy.views.view import View

R = TypeVar("R", bound=Rule)


class CarryOver:
    """Apply each step's changes to `backup` before asking for the next step's."""

    def __init__(self, backup: Policy, later: Policy, *, same_store: bool, descends: bool) -> None:
        """`later` is the replaced folder's policy. `descends` says that it continues this very backup."""
        self._descends = descends
        self._backup = backup
        self._later = later
        self._same_store = same_store
        self._is_newer = same_store and later.revision > backup.revision
        self._backed_up_at = backup.revision

    def erasures(self, names: Iterable[str], subscriptions: Iterable[str]) -> Iterator[list[PolicyChange]]:
        """Yields the changes for each missed erasure. The arguments are ids and filters from the store."""
        own, later = self._backup.subjects, self._later.subjects
        missed = {
            tag: one._replace(revision=max(one.revision, self._backed_up_at + 1))
            for tag, one in later.tombstones.items()
            if tag not in own.tombstones or one.revision > own.tombstones[tag].revision
        }
        for name in sorted({*names, *self._names_in_rules(subscriptions)}) if missed else ():
            if tombstone := missed.pop(own.tag(name), None):
                yield self._erasure(name, tombstone.revision, shut=tombstone.shut)
        if missed:
            yield [changes.PutTombstones(missed)]

    def restrictions(self, revision: int) -> list[PolicyChange]:
        """Returns all other restrictions. `revision` must exceed that of every stamp before the restore."""
        return [
            *self._bases(revision),
            *self._notices(),
            *self._refusals(),
            *self._restricted(),
            *self._templates(),
            *self._fields(),
            *self._bindings(),
            *self._pseudonym_keys(),
            *self._views(),
            *self._issuers(),
            *self._accounts(),
        ]

    def undone(self) -> Iterator[str]:
        """The bases, reservations and users that the restore has put back as they were."""
        backup, later = self._backup, self._later
        for path in sorted({*backup.subjects.catalog.listings, *later.subjects.catalog.listings}):
            basis, was = (policy.subjects.catalog.effective_basis(path).basis for policy in (backup, later))
            if basis is not was:
                yield f"{path} rests on {basis}, and not on {was}"
        filters = {one.filter for policy in (backup, later) for one in policy.reservations.values()}
        for reserved in sorted(filters):
            if backup.reservations.get(reserved) != later.reservations.get(reserved):
                yield f"the reservation on {reserved}"
        for name in sorted({*backup.directory.accounts, *later.directory.accounts}):
            own, other = backup.directory.accounts.get(name), later.directory.accounts.get(name)
            if own is None:
                yield f"there is no user {name}"
            elif other is None:
                yield f"there is a user {name}, who is {own.status}"
            elif (own.rights, own.password) != (other.rights, other.password):
                yield f"the {'password' if own.rights == other.rights else 'rights'} of the user {name}"

    def _names_in_rules(self, subscriptions: Iterable[str]) -> Iterator[str]:
        backup = self._backup
        yield from sorted(backup.subjects.known.names())
        yield from (*backup.directory.accounts, *backup.subjects.restricted, *self._later.subjects.unfinished)
        yield from (one.subject for one in backup.subjects.bindings if one.subject is not None)
        yield from (client_id for client_id, _ in backup.presubscriptions)
        filters = {one.filter for one in (*backup.reservations.values(), *backup.snapshot)}
        filters.update(split_share(one)[1] for one in subscriptions)
        filters.update(split_share(one)[1] for _, one in backup.presubscriptions)
        filters.update(topic_filter for topic_filter, _ in backup.views)
        for rights in {one.rights for one in backup.directory.accounts.values()}:
            filters.update(rights.filters)
        for policy in backup, self._later:
            templates = policy.subjects.template_history.ever
            yield from (name for one in filters for name in templates.names_in(one))

    def _erasure(self, name: str, revision: int, *, shut: bool) -> list[PolicyChange]:
        """Repeats an erasure on the backup, and keeps the rules that the original erasure kept."""
        backup, later = self._backup, self._later
        account, survivor = backup.directory.accounts.get(name), later.directory.accounts.get(name)
        spares_name = account is not None and survivor is not None and survivor.created == account.created
        with_user = account is not None and is_removable(account) and not spares_name
        kept = {one.description for one in removals(later, name, with_user=False, spares_name=spares_name)}
        removable = removals(backup, name, with_user=with_user, spares_name=spares_name)
        removed = [one for one in removable if one.description not in kept]
        filters = tuple(filters_with_messages(backup, name))
        erasure = changes.Erasure(name, filters, (), not kept, with_user, spares_name)
        shut = shut or any(one.protected for one in removed)
        beginning = changes.BeginErasure(erasure, backup.subjects.tag(name), shut, revision=revision)
        return [beginning, *(change for one in removed for change in one.changes)]

    def _bases(self, revision: int) -> Iterator[PolicyChange]:
        own, later = self._backup.subjects.catalog, self._later.subjects.catalog
        stricter = [
            CatalogEntry(path, basis, own.listings.get(path, entry).description)
            for path, entry in later.listings.items()
            if (basis := later.effective_basis(path).basis).looseness
            < own.effective_basis(path).basis.looseness
            and (self._is_newer or not self._same_store)
        ]
        catalog = own.after(stricter, (), revision)
        spared = []  # A stricter parent must not take away a basis that both sides give a purpose.
        for path, entry in later.listings.items():
            bases = own.effective_basis(path).basis, later.effective_basis(path).basis
            basis = min(bases, key=lambda one: one.looseness)
            if catalog.effective_basis(path).basis.looseness < basis.looseness:
                spared.append(CatalogEntry(path, basis, own.listings.get(path, entry).description))
        catalog = own.after([*stricter, *spared], (), revision)
        if self._is_newer:
            catalog = _without_interrupted_bases(catalog, later, revision)
        if catalog != own:
            yield changes.ReplaceCatalog(catalog)

    def _notices(self) -> Iterator[PolicyChange]:
        """A version that was shown keeps its number, and one that ended grants still refuses older ones."""
        own = {(one.purpose, one.version, one.language) for one in self._backup.subjects.notices}
        for one in self._later.subjects.notices if self._same_store else ():
            if (one.purpose, one.version, one.language) not in own:
                yield changes.PutNotice(one)

    def _restricted(self) -> Iterator[PolicyChange]:
        own = self._backup.subjects
        for name, one in sorted(self._later.subjects.restricted.items()):
            if name not in own.restricted and one.revision > own.peek(name).erased_at:
                yield changes.Restrict(name, one.at)

    def _refusals(self) -> Iterator[PolicyChange]:
        events, results, now = [], {}, self._backup.time_of_day()
        for name in sorted(self._later.subjects.known.names()):
            subject = self._later.subjects.peek(name)
            restored = self._backup.subjects.peek(name)
            own = restored.consents
            later = {
                purpose: one for purpose, one in subject.consents.items() if one.revision > restored.erased_at
            }
            if later != own and (merged := self._merged(own, later, now)) != own:
                results[name] = merged
                events += [
                    ConsentEvent(name, purpose, ConsentAction.WITHDRAWN, source=one.source)
                    for purpose, one in merged.items()
                    if one.is_own_refusal and one != own.get(purpose)
                ]
        if results:
            yield changes.PutConsents(events, results)

    def _merged(self, own: Consents, later: Consents, now: float) -> Consents:
        """The stricter of the two for each purpose: a later withdrawal wins, and a later grant does not."""
        merged: Consents = {}
        for purpose in sorted({*own, *later}):
            before, after = state_for(own, purpose), state_for(later, purpose)
            if after and not (before and self._same_store and after.revision <= before.revision):
                before = _stricter(before, after, now)
            if before is None or (purpose not in own and before == state_for(merged, purpose)):
                continue
            named = [one[purpose] for one in (own, later) if purpose in one]
            merged[purpose] = replace(
                before,
                inherited=not before.granted and not any(one.is_own_refusal for one in named),
                regranted=any(one.regranted for one in named),
            )
        return merged

    def _templates(self) -> Iterator[PolicyChange]:
        own, later = self._backup.subjects.template_history, self._later.subjects.template_history
        rules = dict(own.rules)
        for rule in later.rules.values():
            if (merged := _merged_rule(rules.get(rule.id), rule)) != rules.get(rule.id):
                rules[rule.id] = merged
                yield changes.PutTemplate(merged)
        in_force = {one.template for one in rules.values() if one.ended == NEVER}
        for template in own.present.texts:
            if template not in in_force and not later.present.clashing(template):
                yield changes.PutTemplate(TemplateRule(template))

    def _fields(self) -> Iterator[PolicyChange]:
        """A field that the backup has stays in force, unless a later one has taken its filter."""
        own, later = self._backup.subjects.fields, self._later.subjects.fields
        in_force = {one.id: one for one in own if one.ended == NEVER}
        for rule in later:
            earlier = own.get(rule.id)
            merged = _merged_rule(earlier, rule)
            if merged != earlier and (self._same_store or not rule.digested):
                if earlier and earlier.digested:
                    merged = replace(merged, field=earlier.field, digested=True)
                yield changes.PutField(merged)
                in_force.pop(rule.id, None)
                if merged.ended == NEVER:
                    in_force[rule.id] = merged
        latest = {one.filter: one for one in sorted(in_force.values(), key=lambda one: one.added)}
        yield from (
            changes.PutField(one.closed()) for one in in_force.values() if latest[one.filter] is not one
        )
        yield from (
            changes.PutField(FieldRule(one)) for one in own.present.values() if one.filter not in latest
        )

    def _pseudonym_keys(self) -> Iterator[PolicyChange]:
        """Pseudonyms stay as readers know them, unless the folder is older than an erasure."""
        own, later = self._backup.subjects, self._later.subjects
        missed = {
            tag
            for tag, one in own.tombstones.items()
            if later.tombstones.get(tag, changes.Tombstone()).revision < min(one.revision, self._backed_up_at)
        }
        keys = {
            tag: key
            for tag, key in later.pseudonyms.keys.items()
            if tag not in own.pseudonyms.keys and tag not in missed
        }
        if keys and self._same_store:
            yield changes.PutPseudonymKeys(keys)

    def _bindings(self) -> Iterator[PolicyChange]:
        for binding in self._later.subjects.bindings:
            own = self._backup.subjects.bindings.get(binding.id)
            merged = _merged_rule(own, binding)
            if own and own.digested and not binding.digested:
                merged = replace(merged, subject=None, filter=own.filter)
            elif merged.subject is not None:
                erased_at = self._backup.subjects.peek(merged.subject).erased_at
                if merged.added < erased_at:  # The folder is older than the erasure.
                    digests = self._backup.subjects.digests
                    merged = after_erasure(merged, digests, erased_at, keep_closed=False)
            if merged != own:
                yield changes.PutBinding(merged)

    def _views(self) -> Iterator[PolicyChange]:
        """Merges the views. Two for the same filter and purpose become one that restricts as both do."""
        own, later = self._backup.view_history, self._later.view_history
        in_force = {one.id: one for one in own if one.ended == NEVER}
        for rule in later:
            earlier = own.get(rule.id)
            merged = _merged_rule(earlier, rule)
            if merged != earlier and (self._same_store or not rule.digested):
                if earlier and earlier.digested:
                    merged = replace(merged, view=earlier.view, digested=True)
                yield PutView(merged)
                in_force.pop(rule.id, None)
                if merged.ended == NEVER:
                    in_force[rule.id] = merged
        by_key: dict[tuple[str, str], list[ViewRule]] = {key: [] for key in own.present}
        for rule in in_force.values():
            by_key.setdefault((rule.filter, rule.view.purpose), []).append(rule)
        for key, rules in by_key.items():
            view = reduce(_both, [*(one.view for one in rules), *filter(None, [own.present.get(key)])])
            if [one.view for one in rules] != [view]:
                yield from (PutView(one.closed()) for one in rules)
                yield PutView(ViewRule(view))

    def _issuers(self) -> Iterator[PolicyChange]:
        """Removing an issuer, or one of its keys, revokes its tokens."""
        later = self._later.directory
        for name, issuer in self._backup.directory.issuers.items() if self._descends else ():
            if name not in later.issuers:
                yield RemoveIssuer(name)
            elif later.issuers[name] != issuer:
                yield PutIssuer(later.issuers[name], later.signing_key if name == OWN_ISSUER else None)

    def _accounts(self) -> Iterator[PolicyChange]:
        """A user who has been removed comes back suspended, so that the operator decides."""
        removed = self._backup.directory.accounts.keys() - self._later.directory.accounts.keys() - {ANONYMOUS}
        returning = (self._backup.directory.accounts[name] for name in sorted(removed) if self._descends)
        changed = [replace(one, status=Status.SUSPENDED) for one in returning if one.status is Status.ACTIVE]
        for name, later in self._later.directory.accounts.items():
            own = self._backup.directory.accounts.get(name)
            if own is None:
                is_suspended_outsider = later.status is Status.SUSPENDED and not is_local(name)
                if later.status is Status.REVOKED or is_suspended_outsider:
                    changed.append(Account(name, status=later.status))
                continue
            status = own.status if later.status is Status.ACTIVE else later.status
            password = later.password if self._descends else own.password
            carried = replace(own, status=status, password=password, since=max(own.since, later.since))
            if carried != own and own.status is not Status.REVOKED:
                changed.append(carried)
        if changed:
            yield PutAccounts(tuple(changed))


def _without_interrupted_bases(catalog: Catalog, later: Catalog, revision: int) -> Catalog:
    """Dates a legal basis from the restore, if the replaced folder had dropped it meanwhile."""

    def since(own: int, other: int) -> int:
        return max(own, min(other, revision))

    effective_bases = {}
    for path in {*catalog.effective_bases, *later.effective_bases}:
        own, other = catalog.effective_basis(path), later.effective_basis(path)
        effective_bases[path] = own._replace(
            unless_opposed_since=since(own.unless_opposed_since, other.unless_opposed_since),
            always_since=since(own.always_since, other.always_since),
            recorded=min(own.recorded, other.recorded),
        )
    return Catalog(catalog.listings, effective_bases)


def _stricter(own: ConsentState | None, later: ConsentState, now: float) -> ConsentState | None:
    if not later.granted:
        return later
    if own is None:  # The grant is undone, but not the objection that came before it.
        return replace(later, until=min(later.until or inf, now)) if later.opposed else None
    if not own.granted:
        return own
    until = min(filter(None, (own.until, later.until)), default=None)
    opposed = own.opposed or later.opposed
    return replace(later, since=max(own.since, later.since), until=until, opposed=opposed)


def _merged_rule(own: R | None, later: R) -> R:
    if own is None:
        return later
    return replace(later, ended=min(own.ended, later.ended), retracted=own.retracted or later.retracted)


def _both(first: View, second: View) -> View:
    def within(fields: tuple[str, ...], others: tuple[str, ...]) -> list[str]:
        return [
            one for one in fields if not others or any(f"{one}.".startswith(f"{other}.") for other in others)
        ]

    keep = dict.fromkeys([*within(first.keep, second.keep), *within(second.keep, first.keep)])
    drop = dict.fromkeys([*first.drop, *second.drop])
    if first.keep and second.keep and not keep:  # No field passes both.
        keep, drop = dict.fromkeys(first.keep), dict.fromkeys([*drop, *first.keep])
    rounding = dict(first.round)
    rounding |= {field: min(decimals, rounding.get(field, decimals)) for field, decimals in second.round}
    periods = dict(first.round_time)
    periods |= {field: max(period, periods.get(field, period)) for field, period in second.round_time}
    return replace(
        first,
        keep=tuple(keep),
        drop=tuple(drop),
        round=tuple(rounding.items()),
        every=max(first.every, second.every),
        round_time=tuple(periods.items()),
        pseudonymise=tuple(dict.fromkeys([*first.pseudonymise, *second.pseudonymise])),
        pseudonymise_levels=tuple(sorted({*first.pseudonymise_levels, *second.pseudonymise_levels})),
        format=first.format if first.fields else second.format,
    )
