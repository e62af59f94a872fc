"""This module finds where a restore leaves subjects stricter than the replaced folder had them.

That folder's audit and recipients last heard of a grant or a lifted restriction, which no longer holds.
"""

from collections.abc import Iterator
from math import inf

from veilmq.policy.consent.states import ConsentAction, ConsentEvent, Consents, ConsentState, state_for
from veilmq.policy.consent.subject_changes import PutConsents, Restrict
from veilmq.policy.engine import Policy
from veilmq.policy.purposes.paths import lineage

_Act = tuple[ConsentAction, float | None]


def stricter_subjects(restored: Policy, replaced: Policy) -> dict[str, list[Restrict | PutConsents]]:
    """The changes are for the audit and the recipients only, since `restored` already has their result."""
    own, other, now = restored.subjects, replaced.subjects, restored.time_of_day()
    found: dict[str, list[Restrict | PutConsents]] = {}
    for name in sorted(own.restricted.keys() - other.restricted.keys()):
        found[name] = [Restrict(name, own.restricted[name].at)]
    for name in sorted({*own.known.names(), *other.known.names()}):
        after, before = own.peek(name), other.peek(name)
        if after.erased_at > before.erased_at:
            continue  # The folder is older than the erasure, and an entry would bring the id back.
        if acts := list(_acts(name, before.consents, after.consents, now)):
            found.setdefault(name, []).append(PutConsents(acts, {}))
    return found


def _acts(name: str, before: Consents, after: Consents, now: float) -> Iterator[ConsentEvent]:
    acts = {one: _act(state_for(before, one), state_for(after, one), now) for one in {*before, *after}}
    for purpose, act in sorted(acts.items()):
        if act and not any(acts.get(wider) == act for wider in lineage(purpose) if wider != purpose):
            yield ConsentEvent(name, purpose, *act)


def _act(before: ConsentState | None, after: ConsentState | None, now: float) -> _Act | None:
    if after and not after.granted:
        return (ConsentAction.WITHDRAWN, None) if before is None or before.granted else None
    if before is None or not before.is_valid(now):
        return None
    if after is None or not after.is_valid(now):
        return ConsentAction.EXPIRED, None
    return (ConsentAction.EXPIRED, after.until) if (after.until or inf) < (before.until or inf) else None
