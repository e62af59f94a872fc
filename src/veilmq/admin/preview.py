"""`RulePlanner` previews which subscribers a rule change affects, and applies a policy file atomically."""

import asyncio
import dataclasses
from collections.abc import Sequence
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

from veilmq.admin.context import AdminContext
from veilmq.admin.cutoffs import FindSessions, stem_of
from veilmq.admin.policy_file.differences import Difference, changes_for, differences_between
from veilmq.admin.policy_file.document import RuleSet
from veilmq.admin.policy_file.loosening import loosenings
from veilmq.errors import quoted, refused
from veilmq.identity.users import Users
from veilmq.mqtt.topics import has_wildcard, intersection
from veilmq.mqtt.tree import FilterTree
from veilmq.pacing import in_turns
from veilmq.policy.access.rights import NO_RIGHTS, Rights
from veilmq.policy.consent.templates import Templates, template_filter
from veilmq.policy.history import SubjectField
from veilmq.policy.purposes.catalog import Catalog
from veilmq.policy.purposes.paths import covers
from veilmq.policy.purposes.reservations import Reservation, Reservations
from veilmq.policy.views.view import View

MAX_PREVIEWED = 1000


class Subscriber(NamedTuple):
    """One subscription of one session."""

    client_id: str
    user: str
    filter: str
    purpose: str | None


class Plan(NamedTuple):
    """What a rule change would do."""

    differences: list[Difference]
    affected: list[tuple[Subscriber, list[str]]]
    """The affected subscriptions, each with descriptions of what would change for it."""
    warnings: list[str]
    loosens: Sequence[str] = ()
    """Each way in which subjects would be protected less."""


class RulePlanner:
    def __init__(self, context: AdminContext, users: Users, sessions: FindSessions) -> None:
        self._context = context
        self._users = users
        self._sessions = sessions

    async def export(self) -> str:
        return await asyncio.to_thread(RuleSet.of(self._context.policy).write)

    async def apply(self, text: str, *, dry_run: bool, yes: bool = False) -> Plan:
        """`yes` accepts a file that loosens the protection of subjects."""
        context = self._context
        wanted = await asyncio.to_thread(RuleSet.read, text, context.limits, context.syntax)
        if revoked := context.policy.directory.revoked.intersection(wanted.users or ()):
            raise refused(f"nothing was applied: {quoted(min(revoked))} is revoked, so take that user out")
        subscribers = await self.subscribers()
        async with context.lock, self._users.lock:
            present = RuleSet.of(context.policy)
            wanted = await asyncio.to_thread(wanted.after, present)
            plan = await asyncio.to_thread(self._plan, present, wanted, subscribers)
            self._check_additions(plan.differences, wanted)
            loosens = islice(loosenings(context.policy, present, wanted), MAX_PREVIEWED)
            plan = plan._replace(loosens=list(loosens))
            if plan.loosens and not (yes or dry_run):
                text = "nothing was applied, as the file protects subjects less. If that is meant, add --yes:"
                raise refused("\n  ".join([text, *plan.loosens[:100]]))
            if plan.differences and not dry_run:
                await context.confirm(*changes_for(context.policy, plan.differences))
        return plan

    async def preview(self, section: str, key: Any, rule: object) -> Plan:
        """Previews setting one rule, or removing it if `rule` is None. It compares only nearby rules."""
        policy = self._context.policy
        subscribers = await self.subscribers(
            {"reservations": [key], "subject_fields": [key], "views": [key[0]]}.get(section)
        )
        near = policy.reservations.overlapping(key) if section == "reservations" else ()
        account = policy.directory.accounts.get(key)
        present = RuleSet(
            {},
            policy.subjects.catalog.listings,
            {one.filter: one for one in near},
            {key: policy.views[key]} if key in policy.views else {},
            {key: account.rights} if account else {},
            policy.subjects.fields.present,
        )
        rules = {name: one for name, one in getattr(present, section).items() if name != key}
        changed: dict[str, Any] = {section: rules if rule is None else rules | {key: rule}}
        wanted = dataclasses.replace(present, **changed)
        return await asyncio.to_thread(self._plan, present, wanted, subscribers, MAX_PREVIEWED)

    async def subscribers(self, near: Sequence[str] | None = None) -> list[Subscriber]:
        """Returns all subscriptions, or those that overlap these filters, each with its effective purpose."""
        accounts = self._context.policy.directory.accounts
        stems = tuple(stem_of(one) for one in near or ())
        found = []
        async for session in in_turns(list(await self._sessions(None if near is None else stems))):
            for one in session.by_name.values():
                may_overlap = one.filter.startswith(stems) or has_wildcard(one.filter)
                if near is None or (may_overlap and any(intersection(one.filter, other) for other in near)):
                    rights = account.rights if (account := accounts.get(session.owner)) else NO_RIGHTS
                    purpose = one.purpose or rights.implied_purpose
                    found.append(Subscriber(session.client_id, session.owner, one.filter, purpose))
        return found

    def _plan(
        self, present: RuleSet, wanted: RuleSet, subscribers: list[Subscriber], most: int | None = None
    ) -> Plan:
        differences = differences_between(present, wanted)
        effects = cache(_Effects(self._context, present, wanted, differences).on)
        changed_users = {one.key for one in differences if one.section == "users"}
        affected = []
        for one in subscribers:
            found = list(effects(one.filter, one.purpose))
            if one.user in changed_users:
                found.append("its user's rights change")
            if found:
                affected.append((one, found))
                if len(affected) == most:
                    break
        catalog = Catalog(wanted.purposes)
        named = dict.fromkeys(purpose for one in differences for purpose in _purposes_in(one.after))
        warnings = list(filter(None, map(catalog.warning_for, list(filter(catalog.lacks, named))[:10])))
        return Plan(differences, affected, warnings)

    def _check_additions(self, differences: list[Difference], wanted: RuleSet) -> None:
        """A file from before an erasure must not bring the id back."""
        subjects, own = self._context.policy.subjects, Templates(wanted.templates)
        readers = Templates([*wanted.templates, *subjects.template_history.ever.texts])
        for section, key, before, after in differences:
            if section == "templates" and after:
                own.check_fits(key)
            added = _filters_in(after) - _filters_in(before) if subjects.tombstones else set()
            names = [name for one in added for name in readers.names_in(one)]
            if section == "users" and before is None:
                names.append(key)
            if erased := next(filter(subjects.is_erased, names), None):
                raise refused(
                    f"nothing was applied: the file's {section} name {quoted(erased)}, who has been erased. "
                    "Take the id out of the file, or export the rules again"
                )


def _filters_in(rule: object) -> set[str]:
    if isinstance(rule, Rights):
        return set(rule.filters)
    return {rule.filter} if isinstance(rule, Reservation | View | SubjectField) else set()


def _purposes_in(rule: object) -> Sequence[str]:
    if isinstance(rule, Reservation):
        return (*rule.purposes.allowed, *rule.purposes.prohibited)
    if isinstance(rule, View):
        return [rule.purpose]
    return rule.purposes if isinstance(rule, Rights) else ()


class _Effects:
    """This works out how a set of differences affects a subscription."""

    def __init__(
        self, context: AdminContext, present: RuleSet, wanted: RuleSet, differences: list[Difference]
    ) -> None:
        now = context.policy.reservations
        terms = {name: getattr(now, name) for name in ("allow_without_reservation", "prohibit_ancestors")}
        self._reservations = [
            Reservations(rules.reservations.values(), **terms) for rules in (present, wanted)
        ]
        self._catalogs = [Catalog().after(rules.purposes.values(), (), 0) for rules in (present, wanted)]
        self._basis_change = cache(self._change_of_basis)
        self._by_filter: FilterTree[list[tuple[str, Difference]]] = FilterTree()
        for one in differences:
            if one.section in ("templates", "subject_fields", "reservations", "views"):
                rule = one.before or one.after
                topic_filter = template_filter(rule) if one.section == "templates" else rule.filter
                earlier = self._by_filter.get(topic_filter) or ()
                self._by_filter.put(topic_filter, [*earlier, (topic_filter, one)])

    def on(self, topic_filter: str, purpose: str | None) -> list[str]:
        found = []
        for changed, one in (pair for pairs in self._by_filter.overlapping(topic_filter) for pair in pairs):
            if not (part := intersection(changed, topic_filter)):
                continue
            if one.section == "reservations":
                found += self._access_change(part, purpose)
            elif one.section == "templates":
                found.append(f"{part} {'gets a subject' if one.after else 'loses its subject'}")
            elif one.section == "subject_fields":
                found.append(f"{part} is {'now' if one.after else 'no longer'} judged record by record")
            elif purpose and covers([(one.before or one.after).purpose], purpose):
                found.append(f"its view of {part} changes")
        return list(dict.fromkeys([*found, *self._basis_change(purpose)]))[:10]

    def _change_of_basis(self, purpose: str | None) -> list[str]:
        before, after = (catalog.effective_basis(purpose or "").basis for catalog in self._catalogs)
        return [] if before is after else [f"its purpose rests on {after}, not {before}"]

    def _access_change(self, region: str, purpose: str | None) -> list[str]:
        trees = self._reservations if has_wildcard(region) else ()
        inside = dict.fromkeys(one.filter for tree in trees for one in tree.overlapping(region))
        for part in dict.fromkeys(filter(None, [region, *(intersection(region, one) for one in inside)])):
            before, after = (one.terms(part).judge(purpose).allowed for one in self._reservations)
            if before != after:
                return [f"it {'gains' if after else 'loses'} {part}"]
        return []
