"""This module finds the subscriptions that the new defaults cut off, after an upgrade from schema 0007.

It runs the real decision on a sample topic from each part of a subscription that a rule sets apart.
"""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from veilmq.admin.readers import Reader
from veilmq.mqtt.topics import contains, intersection, sample_topic
from veilmq.mqtt.tree import index_of
from veilmq.policy import verdicts
from veilmq.policy.consent.templates import SUBJECT, template_filter
from veilmq.policy.engine import Policy
from veilmq.policy.verdicts import Verdict

MAX_PARTS = 200
"""The most parts of one subscription's filter that are tested."""
_NEW_IN_THIS_RELEASE = (
    verdicts.UNASSIGNED,
    verdicts.VACANT,
    verdicts.VIEWED,
    verdicts.PART_WITHDRAWN,
    verdicts.PERSONAL_PART_PROHIBITED,
)


class Cutoff(NamedTuple):
    client_id: str
    user: str
    filter: str
    """The part of the subscription's filter that gets no more messages, unless a narrower rule opens it."""
    purpose: str | None
    reason: str


def cut_off_by_the_upgrade(policy: Policy, readers: Iterable[Reader]) -> list[Cutoff]:
    """Lists each subscription once for each reason."""
    regions = index_of(_regions_with_new_defaults(policy))
    found: dict[tuple[str, str, Verdict], Cutoff] = {}
    for reader in readers:
        principal = reader.principal_in(policy)
        for via in reader.session.by_name.values():
            near = ["#", *islice(regions.overlapping(via.filter), MAX_PARTS)]
            for part in filter(None, (intersection(via.filter, one) for one in near)):
                topic = sample_topic(part)
                verdict, _, purpose, *_ = policy.decide(principal, via, topic, policy.trial_stamp(topic))
                if verdict in _NEW_IN_THIS_RELEASE or _is_below_a_template(policy, topic, verdict):
                    cutoff = Cutoff(
                        principal.client_id, principal.name, part, purpose, verdict.words(purpose)
                    )
                    found.setdefault((principal.client_id, via.name, verdict), cutoff)
    return list(found.values())


def _regions_with_new_defaults(policy: Policy) -> Iterator[str]:
    subjects = policy.subjects
    yield from (one.filter for one in policy.reservations.values())
    yield from (topic_filter for topic_filter, _ in policy.views)
    yield from (template_filter(one) for one in subjects.templates.texts)
    now = policy.time_of_day()
    for binding in subjects.bindings:
        if binding.subject and (not binding.holds(now) or subjects.get(binding.subject).refusals):
            yield binding.filter
    for subject in subjects.known.values():
        if subject.refusals:
            yield from subjects.templates.filters_of(subject.name)


def _is_below_a_template(policy: Policy, topic: str, verdict: Verdict) -> bool:
    """Whether consent is missing on a topic below a template, which earlier releases did not cover."""
    templates = policy.subjects.templates.matching(topic)
    was_reached = any(contains(one.replace(SUBJECT, "+"), topic) for one in templates)
    lacks_consent = verdict in (verdicts.PERSONAL, verdicts.NO_CONSENT, verdicts.WITHDRAWN)
    return bool(templates) and not was_reached and lacks_consent
