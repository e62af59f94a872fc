"""This module finds the rules that an erasure removes, because they concern only the erased subject."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace

from veilmq.mqtt.topics import contains, split_share
from veilmq.policy.access.accounts import ANONYMOUS, Account, Status, is_local
from veilmq.policy.access.directory import PutAccounts, RemoveAccount
from veilmq.policy.access.rights import FILTER_LISTS
from veilmq.policy.changes import Declare, PolicyChange, Presubscribe, Unreserve
from veilmq.policy.consent.devices import device_in
from veilmq.policy.consent.subject_changes import Erasure
from veilmq.policy.consent.templates import SUBJECT
from veilmq.policy.engine import Policy
from veilmq.policy.wire.syntax import notice_topic


class Removal(NamedTuple):
    description: str
    changes: Sequence[PolicyChange]
    protected: bool = False
    """Whether the rule withheld data from any reader."""


def removals(policy: Policy, name: str, *, with_user: bool, spares_name: bool) -> Iterator[Removal]:
    is_theirs = partial(policy.subjects.is_only_about, name)
    for text in dict.fromkeys(one.filter for one in (*policy.reservations.values(), *policy.snapshot)):
        if is_theirs(text):
            yield Removal(f"the reservation on {text}", [Unreserve(text, from_snapshot=True)], True)
    for text, purpose in policy.views:
        if is_theirs(text):
            ending = policy.view_history.removing(text, purpose)
            yield Removal(f"the view of {text} for {purpose}", ending, protected=True)
    for (client_id, text), by_owner in policy.presubscriptions.items():
        description = f"the presubscription of {client_id} to {text}"
        if (client_id == name and not spares_name) or is_theirs(split_share(text)[1]):
            yield Removal(description, [Presubscribe(client_id, text, None)])
        elif with_user and name in by_owner:
            yield Removal(description, [Presubscribe(client_id, text, None, name)])
    if not spares_name and (declared := policy.declarations.without(name)) != policy.declarations:
        yield Removal(f"the recipient {name} in the record of processing", [Declare(declared)])
    for account in policy.directory.accounts.values():
        if account.name == name and with_user:
            yield Removal(f"the user {name}", [RemoveAccount(name)])
        elif account.status is not Status.REVOKED and any(name in one for one in account.rights.filters):
            lists = {kind: getattr(account.rights, kind) for kind in FILTER_LISTS}
            kept = {kind: tuple(one for one in lists[kind] if not is_theirs(one)) for kind in lists}
            if kept != lists:
                change = PutAccounts((replace(account, rights=replace(account.rights, **kept)),))
                lifts_denial = kept["deny"] != lists["deny"]
                yield Removal(f"the rights of {account.name} on their topics", [change], lifts_denial)


def is_removable(account: Account) -> bool:
    return is_local(account.name) and account.name != ANONYMOUS and account.status is not Status.REVOKED


def acts_only_as_subject(policy: Policy, account: Account) -> bool:
    """Whether all that the account may do concerns the subject of the same name."""
    name, rights, now = account.name, account.rights, policy.time_of_day()
    granted = [one.replace("${user}", name) for one in (*rights.publish, *rights.subscribe, *rights.reserve)]
    if rights.admin or rights.roles:
        return False
    if not (granted or account.password):  # Such a user gets its rights from tokens.
        return False
    bound = [one.filter for one in policy.subjects.bindings.of(name) if one.is_open(now)]
    return all(
        policy.subjects.is_only_about(name, one)
        or any(contains(own, one) for own in (*bound, notice_topic(name)))
        for one in granted
    )


def has_had_device(erasure: Erasure) -> bool:
    """Whether the subject's records may be in messages on any topic that has a subject field."""
    return any(device_in(one) is not None for one in erasure.filters)


def filters_with_messages(policy: Policy, name: str) -> list[str]:
    """Returns every filter under which a rule has ever attributed messages to the subject."""
    ever = policy.subjects.template_history.ever
    by_template = ever.filters_of(name)
    if by_template:  # RabbitMQ gives a retained message only to a filter with no wildcard.
        by_template += [one.replace(SUBJECT, name) for one in ever.texts]
    return list(dict.fromkeys([*by_template, *(one.filter for one in policy.subjects.bindings.of(name))]))
