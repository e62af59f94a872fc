"""This module finds the subscriptions that a new binding, or an upgrade's new defaults, would cut off.

It runs the real decision on a sample topic from each part of a subscription that a rule sets apart.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from veilmq.errors import Refusal
from veilmq.gate.connections import ConnectionsByPrincipal
from veilmq.mqtt.topics import contains, has_wildcard, intersection
from veilmq.mqtt.tree import index_of
from veilmq.pacing import in_turns
from veilmq.policy import verdicts
from veilmq.policy.access.principals import Principal
from veilmq.policy.access.rights import READ_EVERYTHING
from veilmq.policy.consent.templates import SUBJECT, template_filter
from veilmq.policy.engine import Policy
from veilmq.policy.verdicts import Verdict
from veilmq.sessions.model import Session, Subscription

MAX_PARTS = 200
"""The most parts of one subscription's filter that are tested."""
MAX_JUDGED = 20_000
MAX_FLOWING = 5000
"""One `bind` judges at most `MAX_JUDGED` parts, and rechecks at most this many that were delivering."""
JUDGED_PER_ITERATION = 100
_ANY_LEVEL = "\x1f"
"""Stands for a wildcard in a sample topic. No rule is likely to name it."""
_NEW_IN_THIS_RELEASE = (
    verdicts.UNASSIGNED,
    verdicts.VACANT,
    verdicts.VIEWED,
    verdicts.PART_WITHDRAWN,
    verdicts.PERSONAL_PART_PROHIBITED,
)

FindSessions = Callable[[Sequence[str] | None], Awaitable[Iterable[Session]]]
"""Returns the sessions whose subscriptions may overlap these topic prefixes. None asks for all."""


class Cutoff(NamedTuple):
    client_id: str
    user: str
    filter: str
    """The part of the subscription's filter that gets no more messages, unless a narrower rule opens it."""
    purpose: str | None
    reason: str


class _Part(NamedTuple):
    """The overlap of one subscription with one rule's filter."""

    session: Session
    subscription: Subscription
    reader: Principal
    filter: str


def stem_of(topic_filter: str) -> str:
    return topic_filter.partition("+")[0].partition("#")[0].removesuffix("/")


def sample_topic(topic_filter: str) -> str:
    return "/".join(_ANY_LEVEL if has_wildcard(level) else level for level in topic_filter.split("/"))


class Cutoffs:
    def __init__(self, policy: Policy, sessions: FindSessions, connections: ConnectionsByPrincipal) -> None:
        self._policy = policy
        self._sessions = sessions
        self._connections = connections

    async def flowing_near(self, bound: str) -> list[_Part]:
        """Returns the parts of subscriptions that get messages now, and that this binding could cut off."""
        policy = self._policy
        reserved = [one.filter for one in islice(policy.reservations.overlapping(bound), MAX_PARTS)]
        if not policy.reservations.containing(bound):
            reserved.append("#")
        regions = [bound, *(one for one in reserved if not policy.rules_for(sample_topic(one)).unassigned)]
        stems, tree = tuple(map(stem_of, regions)), index_of(regions)
        sessions = in_turns(list(await self._sessions(stems)))
        near = [one async for one in sessions if _may_overlap(one, stems)]
        flowing: list[_Part] = []
        for number, part in enumerate(self._parts(near, lambda one: list(tree.overlapping(one))), 1):
            verdict, _ = self._judge(part)
            if verdict.allowed:
                flowing.append(part)
            if len(flowing) >= MAX_FLOWING or number >= MAX_JUDGED:
                break
            if not number % JUDGED_PER_ITERATION:
                await asyncio.sleep(0)
        return flowing

    async def now_withheld(self, parts: Iterable[_Part]) -> list[Cutoff]:
        judged = in_turns((part, *self._judge(part)) for part in parts)
        return [
            _cutoff(part, verdict, purpose) async for part, verdict, purpose in judged if not verdict.allowed
        ]

    async def by_the_upgrade(self) -> list[Cutoff]:
        """Returns the stored subscriptions that the new defaults cut off, once for each reason."""
        regions = index_of(self._regions_with_new_defaults())
        found: dict[tuple[str, str, Verdict], Cutoff] = {}
        for part in self._parts(
            await self._sessions(None), lambda one: ["#", *islice(regions.overlapping(one), MAX_PARTS)]
        ):
            verdict, purpose = self._judge(part)
            if verdict in _NEW_IN_THIS_RELEASE or (
                not verdict.allowed and self._is_below_a_template(part.filter, verdict)
            ):
                key = part.session.client_id, part.subscription.name, verdict
                found.setdefault(key, _cutoff(part, verdict, purpose))
        return list(found.values())

    def _regions_with_new_defaults(self) -> Iterator[str]:
        policy, subjects = self._policy, self._policy.subjects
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

    def _is_below_a_template(self, part: str, verdict: Verdict) -> bool:
        """Whether consent is missing on a topic below a template, which earlier releases did not cover."""
        topic = sample_topic(part)
        templates = self._policy.subjects.templates.matching(topic)
        was_reached = any(contains(one.replace(SUBJECT, "+"), topic) for one in templates)
        lacks_consent = verdict in (verdicts.PERSONAL, verdicts.NO_CONSENT, verdicts.WITHDRAWN)
        return bool(templates) and not was_reached and lacks_consent

    def _parts(
        self, sessions: Iterable[Session], regions_near: Callable[[str], list[str]]
    ) -> Iterator[_Part]:
        for session in list(sessions):
            reader = None
            for subscription in list(session.by_name.values()):
                parts = (intersection(subscription.filter, one) for one in regions_near(subscription.filter))
                for part in dict.fromkeys(filter(None, parts)):
                    reader = reader or self._reader_of(session)
                    yield _Part(session, subscription, reader, part)

    def _reader_of(self, session: Session) -> Principal:
        if connected := self._connections.find(session.owner, session.client_id):
            return connected
        reader = self._policy.directory.stand_in(session.owner, session.client_id)
        reader.grants = {grant.id: grant for grant in session.grants}
        with suppress(Refusal):
            self._policy.directory.refresh(reader, self._policy.time_of_day())
        if not any(reader.purposes_for(one.filter, one.purpose) for one in session.by_name.values()):
            # The reader's rights come from a token, which it presents only when it connects.
            reader.assume([READ_EVERYTHING])
        return reader

    def _judge(self, part: _Part) -> tuple[Verdict, str | None]:
        topic = sample_topic(part.filter)
        stamp = self._policy.trial_stamp(topic)
        verdict, _, purpose, *_ = self._policy.decide(part.reader, part.subscription, topic, stamp)
        return verdict, purpose


def _may_overlap(session: Session, stems: tuple[str, ...]) -> bool:
    """A cheap test by prefix, which rules out most of a large fleet's sessions."""
    for one in session.by_name.values():
        if one.filter.startswith(stems):
            return True
        if has_wildcard(one.filter):
            own = stem_of(one.filter)
            if any(stem.startswith(own) for stem in stems):
                return True
    return False


def _cutoff(part: _Part, verdict: Verdict, purpose: str | None) -> Cutoff:
    return Cutoff(part.session.client_id, part.session.owner, part.filter, purpose, verdict.words(purpose))
