"""`PolicyFileAdmin` exports the rules as a policy file, and applies one in a single step."""

import asyncio
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from veilmq.admin.context import AdminContext
from veilmq.admin.policy_file.differences import Difference, changes_for, differences_between
from veilmq.admin.policy_file.document import RuleSet
from veilmq.admin.policy_file.loosening import loosenings
from veilmq.errors import quoted, refused
from veilmq.identity.users import Users
from veilmq.policy.access.rights import Rights
from veilmq.policy.consent.templates import Templates
from veilmq.policy.history import SubjectField
from veilmq.policy.purposes.reservations import Reservation
from veilmq.policy.views.view import View

MAX_LOOSENINGS = 1000


class Plan(NamedTuple):
    differences: list[Difference]
    loosens: Sequence[str]
    """Each way in which subjects would be protected less."""


class PolicyFileAdmin:
    def __init__(self, context: AdminContext, users: Users) -> None:
        self._context = context
        self._users = users

    async def export(self) -> str:
        return await asyncio.to_thread(RuleSet.of(self._context.policy).write)

    async def apply(self, text: str, *, dry_run: bool, yes: bool = False) -> Plan:
        """`yes` accepts a file that loosens the protection of subjects."""
        context = self._context
        wanted = await asyncio.to_thread(RuleSet.read, text, context.limits, context.syntax)
        if revoked := context.policy.directory.revoked.intersection(wanted.users or ()):
            raise refused(f"nothing was applied: {quoted(min(revoked))} is revoked, so take that user out")
        async with context.lock, self._users.lock:
            present = RuleSet.of(context.policy)
            wanted = await asyncio.to_thread(wanted.after, present)
            differences = await asyncio.to_thread(differences_between, present, wanted)
            self._check_additions(differences, wanted)
            loosens = list(islice(loosenings(context.policy, present, wanted), MAX_LOOSENINGS))
            if loosens and not (yes or dry_run):
                text = "nothing was applied, as the file protects subjects less. If that is meant, add --yes:"
                raise refused("\n  ".join([text, *loosens[:100]]))
            if differences:
                await context.commit(*changes_for(context.policy, differences), dry_run=dry_run)
        return Plan(differences, loosens)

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
            if section == "record":
                names += [
                    one.reader for one in after.recipients if not before or one not in before.recipients
                ]
            if erased := next(filter(subjects.is_erased, names), None):
                raise refused(
                    f"nothing was applied: the file's {section} name {quoted(erased)}, who has been erased. "
                    "Take the id out of the file, or export the rules again"
                )


def _filters_in(rule: object) -> set[str]:
    if isinstance(rule, Rights):
        return set(rule.filters)
    return {rule.filter} if isinstance(rule, Reservation | View | SubjectField) else set()
