"""This module lists the ways in which a policy file would protect subjects less than the present rules."""

from collections.abc import Iterator

from veilmq.admin.policy_file.document import RuleSet
from veilmq.mqtt.topics import intersection, sample_topic
from veilmq.policy.consent.templates import SUBJECT, template_filter
from veilmq.policy.durations import written_duration
from veilmq.policy.engine import Policy
from veilmq.policy.purposes.catalog import Catalog
from veilmq.policy.purposes.paths import covers


def loosenings(policy: Policy, present: RuleSet, wanted: RuleSet) -> Iterator[str]:
    kept = set(map(_covered_by, wanted.templates))
    for template in sorted(one for one in present.templates if _covered_by(one) not in kept):
        yield f"the template {template} goes, so its topics need nobody's consent"
    for (topic_filter, purpose), view in sorted(present.views.items()):
        successor = wanted.views.get((topic_filter, purpose))
        if successor is None or not successor.is_as_strict_as(view):
            yield f"the view of {topic_filter} for {purpose} {'passes more' if successor else 'goes'}"
    for topic_filter, rule in sorted(present.subject_fields.items()):
        if wanted.subject_fields.get(topic_filter) != rule:
            change = "reads another id" if topic_filter in wanted.subject_fields else "goes"
            yield f"the subject field on {topic_filter} {change}, so its records need other consent, or none"
    for topic_filter, old in present.reservations.items():
        kept_for = new.max_age if (new := wanted.reservations.get(topic_filter)) else 0
        if old.max_age and not 0 < kept_for <= old.max_age:
            yield f"messages on {topic_filter} are kept for longer than {written_duration(old.max_age)}"
    if present.templates or present.subject_fields or policy.subjects.bindings:
        yield from _looser_bases(present, wanted)
        yield from _looser_reservations(policy, present, wanted)


def _covered_by(template: str) -> str:
    return template_filter(template, SUBJECT)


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
            subjects.templates.overlapping(topic_filter)
            or any(subjects.bindings.overlapping(topic_filter))
            or any(intersection(topic_filter, one) for one in present.subject_fields)
        ):
            continue
        if new is None:
            yield f"the reservation on {topic_filter} goes"
        elif lifted := [one for one in old.purposes.prohibited if not covers(new.purposes.prohibited, one)]:
            yield f"{topic_filter} no longer prohibits {', '.join(lifted)}"
    for topic_filter in wanted.reservations.keys() - present.reservations.keys() if subjects.bindings else ():
        if policy.rules_for(sample_topic(topic_filter)).state.vacant:
            yield f"the reservation on {topic_filter} reopens topics that were bound to a subject"
