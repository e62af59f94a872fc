"""Finds the subscriptions that a binding, or the upgrade to this release's defaults, cuts off.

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
from veilmq.policy.access.accounts import ANONYMOUS, is_local
from veilmq.policy.access.principals import Method, Principal
from veilmq.policy.access.rights import ANY_PURPOSE, Rights
from veilmq.policy.access.scopes import EVERY_TOPIC
from veilmq.policy.consent.templates import SUBJECT, template_filter
from veilmq.policy.engine import Policy
from veilmq.policy.verdicts import Verdict
from veilmq.sessions.model import Session, Subscription

MAX_PARTS = 200
"""Of one subscription that are tried."""
MAX_JUDGED, MAX_FLOWING = 20_000, 5000
"""Parts that one `bind` looks at, and of those that it follows up."""
JUDGED_IN_ONE_TURN = 100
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
"""Gives at least those with a subscription that could overlap a topic with one of these beginnings."""


class Cutoff(NamedTuple):
    client_id: str
    user: str
    filter: str
    """The part of its subscription that it no longer gets, apart from what other rules open there."""
    purpose: str | None
    reason: str


class _Part(NamedTuple):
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
        self._roster = connections

    async def flowing_near(self, bound: str) -> list[_Part]:
        """The parts that get messages now, of those that a binding on this filter could close."""
        policy = self._policy
        reserved = [one.filter for one in islice(policy.reservations.overlapping(bound), MAX_PARTS)]
        if not policy.reservations.containing(bound):
            reserved.append("#")
        regions = [bound, *(one for one in reserved if not policy.place(sample_topic(one)).unassigned)]
        stems, tree = tuple(map(stem_of, regions)), index_of(regions)
        sessions = in_turns(list(await self._sessions(stems)))
        near = [one async for one in sessions if _may_overlap(one, stems)]
        flowing: list[_Part] = []
        for number, part in enumerate(self._parts(near, lambda one: list(tree.overlapping(one))), 1):
            if self._judge(part)[0].allowed:
                flowing.append(part)
            if len(flowing) >= MAX_FLOWING or number >= MAX_JUDGED:
                break
            if not number % JUDGED_IN_ONE_TURN:
                await asyncio.sleep(0)
        return flowing

    async def now_withheld(self, parts: Iterable[_Part]) -> list[Cutoff]:
        judged = in_turns((part, *self._judge(part)) for part in parts)
        return [
            _cutoff(part, verdict, purpose) async for part, verdict, purpose in judged if not verdict.allowed
        ]

    async def by_the_upgrade(self) -> list[Cutoff]:
        """The first such part of each stored subscription, for each reason."""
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
            yield from subjects.templates.filters_of(subject.name) if subject.refusals else ()

    def _is_below_a_template(self, part: str, verdict: Verdict) -> bool:
        """Whether it lacks consent on topics that a template did not use to reach."""
        topic = sample_topic(part)
        templates = self._policy.subjects.templates.matching(topic)
        was_reached = any(contains(one.replace(SUBJECT, "+"), topic) for one in templates)
        return (
            bool(templates)
            and not was_reached
            and verdict in (verdicts.PERSONAL, verdicts.NO_CONSENT, verdicts.WITHDRAWN)
        )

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
        if connected := self._roster.find(session.owner, session.client_id):
            return connected
        method = Method.ANONYMOUS if session.owner == ANONYMOUS else Method.CERTIFICATE
        reader = Principal(
            session.owner, method if is_local(session.owner) else Method.TOKEN, session.client_id
        )
        reader.grants = {grant.id: grant for grant in session.grants}
        with suppress(Refusal):
            self._policy.directory.refresh(reader, self._policy.time_of_day())
        if not any(reader.purposes_for(one.filter, one.purpose) for one in session.by_name.values()):
            # Its rights come with a token that it shows only when it connects.
            reader.assume([Rights(subscribe=(EVERY_TOPIC,), purposes=(ANY_PURPOSE,))])
        return reader

    def _judge(self, part: _Part) -> tuple[Verdict, str | None]:
        topic = sample_topic(part.filter)
        stamp = self._policy.trial_stamp(topic)
        verdict, _, purpose, *_ = self._policy.decide(part.reader, part.subscription, topic, stamp)
        return verdict, purpose


def _may_overlap(session: Session, stems: tuple[str, ...]) -> bool:
    """A quick look, which rules out most of a large fleet's sessions."""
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
