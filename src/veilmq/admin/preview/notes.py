"""What a change means for everyone, whether or not they are connected."""

from collections.abc import Iterator

from veilmq.errors import quoted
from veilmq.mqtt.topics import sample_topic
from veilmq.policy.access.accounts import Status
from veilmq.policy.access.directory import PutAccounts
from veilmq.policy.changes import PolicyChange, PutView, Reserve, Unreserve
from veilmq.policy.consent.subject_changes import PutConsents, PutField, PutTemplate
from veilmq.policy.consent.templates import template_filter
from veilmq.policy.engine import Policy
from veilmq.policy.purposes.reservations import OPEN_TERMS
from veilmq.policy.revisions import NEVER

MAX_PURPOSES = 100


def openings(after: Policy, change: PolicyChange) -> Iterator[str]:
    match change:
        case Unreserve(topic_filter) if after.reservations.terms(topic_filter) is OPEN_TERMS:
            rules = after.rules_for(sample_topic(topic_filter))
            uncovered = f"no reservation covers {quoted(topic_filter)} then"
            if rules.present.subjects or rules.present.has_field:
                yield f"{uncovered}, so only its subjects' consent limits it"
            elif rules.unassigned:
                yield f"{uncovered}, so it is open to all with no purpose, or one that nobody can refuse"
            else:
                yield f"{uncovered}, so it is open to all who may read it, for any purpose or none"
        case PutView(rule) if rule.ended != NEVER:
            if not after.rules_for(sample_topic(rule.filter)).present.compiled_view(rule.view.purpose):
                yield f"the whole payload of {quoted(rule.filter)} then goes out for {rule.view.purpose!r}"
        case PutTemplate(template) if template.ended != NEVER:
            yield from _if_about_nobody(after, template_filter(template.template))
        case PutField(field) if field.ended != NEVER:
            yield from _if_about_nobody(after, field.filter)


def _if_about_nobody(after: Policy, topic_filter: str) -> Iterator[str]:
    rules = after.rules_for(sample_topic(topic_filter))
    if not (rules.unassigned or rules.present.subjects or rules.present.has_field):
        yield f"new messages on {quoted(topic_filter)} then need nobody's consent"


def on_logins(before: Policy, after: Policy, caller: str) -> Iterator[str]:
    if after.directory.closed and not before.directory.closed and after.directory.anonymous_rights is None:
        yield "this closes the server to clients with no login, for good"
    old, new = (one.directory.accounts.get(caller) for one in (before, after))
    if old is None or old == new:
        return
    if new is None or new.status is not Status.ACTIVE or (old.rights.admin and not new.rights.admin):
        yield "this is your own user: you are logged out, and cannot undo it yourself"
    elif new.password != old.password:
        yield "this is your own user: you are logged out, and need the new password"


def purposes_named(change: PolicyChange) -> Iterator[str]:
    match change:
        case Reserve(reservation):
            yield from (*reservation.purposes.allowed, *reservation.purposes.prohibited)
        case PutView(rule) if rule.ended == NEVER:
            yield rule.view.purpose
        case PutAccounts(accounts):
            yield from (purpose for one in accounts[:MAX_PURPOSES] for purpose in one.rights.purposes)
        case PutConsents(acts):
            yield from (one.purpose for one in acts[:MAX_PURPOSES])
