"""This module lists the ways in which a policy file would protect subjects less than the present rules."""

from collections.abc import Iterator

from msgspec.structs import replace

from veilmq.admin.cutoffs import sample_topic
from veilmq.admin.policy_file.document import RuleSet
from veilmq.policy.consent.templates import SUBJECT, template_filter
from veilmq.policy.engine import Policy
from veilmq.policy.purposes.catalog import Catalog
from veilmq.policy.purposes.paths import covers
from veilmq.policy.views.view import View


def loosenings(policy: Policy, present: RuleSet, wanted: RuleSet) -> Iterator[str]:
    kept = set(map(_covered_by, wanted.templates))
    for template in sorted(one for one in present.templates if _covered_by(one) not in kept):
        yield f"the template {template} goes, so its topics need nobody's consent"
    for (topic_filter, purpose), view in sorted(present.views.items()):
        new = wanted.views.get((topic_filter, purpose))
        if new is None or not _is_as_strict(new, view):
            yield f"the view of {topic_filter} for {purpose} {'passes more' if new else 'goes'}"
    if present.templates or policy.subjects.bindings:
        yield from _looser_bases(present, wanted)
        yield from _looser_reservations(policy, present, wanted)


def _covered_by(template: str) -> str:
    return template_filter(template, SUBJECT)


def _in_one_case(view: View) -> View:
    keep, drop = (tuple(map(str.casefold, fields)) for fields in (view.keep, view.drop))
    rounding = tuple((field.casefold(), decimals) for field, decimals in view.round)
    return replace(view, keep=keep, drop=drop, round=rounding)


def _is_as_strict(new: View, old: View) -> bool:
    new, old = _in_one_case(new), _in_one_case(old)
    rounding = dict(new.round)
    keeps_no_more = not old.keep or (bool(new.keep) and set(new.keep) <= set(old.keep))
    rounds_as_much = all(
        field in new.drop or rounding.get(field, decimals + 1) <= decimals for field, decimals in old.round
    )
    return set(new.drop) >= set(old.drop) and keeps_no_more and rounds_as_much and new.every >= old.every


def _looser_bases(present: RuleSet, wanted: RuleSet) -> Iterator[str]:
    before, after = (Catalog().after(rules.purposes.values(), (), 0) for rules in (present, wanted))
    for path in sorted({*present.purposes, *wanted.purposes}):
        old, new = before.effective_basis(path).basis, after.effective_basis(path).basis
        if new.looseness > old.looseness:
            yield f"{path} rests on {new}, and no longer on {old}"


def _looser_reservations(policy: Policy, present: RuleSet, wanted: RuleSet) -> Iterator[str]:
    subjects = policy.subjects
    for topic_filter, old in present.reservations.items():
        new = wanted.reservations.get(topic_filter)
        if new == old or not (
            subjects.templates.overlapping(topic_filter) or any(subjects.bindings.overlapping(topic_filter))
        ):
            continue
        if new is None:
            yield f"the reservation on {topic_filter} goes"
        elif lifted := [one for one in old.purposes.prohibited if not covers(new.purposes.prohibited, one)]:
            yield f"{topic_filter} no longer prohibits {', '.join(lifted)}"
    for topic_filter in wanted.reservations.keys() - present.reservations.keys() if subjects.bindings else ():
        if policy.rules_for(sample_topic(topic_filter)).state.vacant:
            yield f"the reservation on {topic_filter} reopens topics that were bound to a subject"
