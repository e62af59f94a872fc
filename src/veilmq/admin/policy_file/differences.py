"""This module compares two sets of rules, and makes the changes that lead from one to the other."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from msgspec.structs import replace

from veilmq.admin.policy_file.document import RuleSet, as_table
from veilmq.policy.access.accounts import Account
from veilmq.policy.access.directory import PutAccounts
from veilmq.policy.access.rights import NO_RIGHTS
from veilmq.policy.changes import Declare, PolicyChange, Reserve, Unreserve
from veilmq.policy.consent.subject_changes import ChangeCatalog, PutField, PutTemplate
from veilmq.policy.declarations import NOTHING_DECLARED
from veilmq.policy.engine import Policy
from veilmq.policy.history import TemplateRule


class Difference(NamedTuple):
    section: str
    key: Any
    before: Any
    after: Any

    def shown(self) -> dict[str, Any]:
        before, after = (
            None if one is None else as_table(self.key, one) for one in (self.before, self.after)
        )
        return {"section": self.section, "before": before, "after": after}


def differences_between(present: RuleSet, wanted: RuleSet) -> list[Difference]:
    differences = [
        difference
        for section in ("templates", "subject_fields", "purposes", "reservations", "views")
        for difference in _compare(section, getattr(present, section), getattr(wanted, section))
    ]
    users = present.users or {}
    if wanted.users is not None:  # An omitted user keeps the password and loses all rights.
        differences += _compare("users", users, dict.fromkeys(users, NO_RIGHTS) | wanted.users)
    if wanted.record not in (None, present.record or NOTHING_DECLARED):  # An omitted section stays.
        differences.append(Difference("record", "", present.record, wanted.record))
    return differences


def changes_for(policy: Policy, differences: list[Difference]) -> Iterator[PolicyChange]:
    """The bases come first, so that they have stood for as long as the templates have.

    The users come last, since reviewing their connections may set messages going.
    """
    accounts = []
    if purposes := [one for one in differences if one.section == "purposes"]:
        removed = tuple(one.key for one in purposes if not one.after)
        yield ChangeCatalog(tuple(one.after for one in purposes if one.after), removed)
    for section, key, _, after in differences:
        if section == "reservations":
            yield Reserve(after) if after else Unreserve(key)
        elif section == "views":
            yield from policy.view_history.adding(after) if after else policy.view_history.removing(*key)
        elif section == "subject_fields":
            fields = policy.subjects.fields
            yield from map(PutField, fields.adding(after) if after else fields.removing(key))
        elif section == "templates" and after:
            yield PutTemplate(TemplateRule(key))
        elif section == "templates":
            yield from map(PutTemplate, policy.subjects.template_history.removing(key))
        elif section == "record":
            yield Declare(after)
        elif section == "users":
            account = policy.directory.accounts.get(key) or Account(key)
            accounts.append(replace(account, rights=after, imported=False))
    if accounts:
        yield PutAccounts(tuple(accounts))


def _compare(section: str, before: Mapping[Any, object], after: Mapping[Any, object]) -> list[Difference]:
    pairs = (Difference(section, key, before.get(key), after.get(key)) for key in sorted({*before, *after}))
    return [one for one in pairs if one.before != one.after]
