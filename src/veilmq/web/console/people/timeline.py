"""A subject's consent events and deliveries in order, and what went out after each of their refusals.

Deliveries are placed by consent revision and not by time, so the answer is exact even within one second.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from sqlalchemy import Connection

from veilmq.audit import reports
from veilmq.audit.reports import Deliveries
from veilmq.policy.consent.states import ConsentAction, ConsentEvent, Consents, apply_event, state_for
from veilmq.policy.purposes.paths import covers

MAX_STEPS = 200
MAX_ANSWERS = 20
REFUSALS = ConsentAction.WITHDRAWN, ConsentAction.OBJECTED


class Act(NamedTuple):
    event: ConsentEvent
    revision: int
    at: float
    by: str | None
    """None if the audit no longer has the event, which is then known only from the consent's state."""


@dataclass(slots=True)
class Sent:
    reader: str
    purpose: str | None
    observed: bool
    """Whether they passed only because the server was observing."""
    messages: int = 0
    first: float = inf
    last: float = 0


class Step(NamedTuple):
    """An event, or None for the time before the first, with what went out until the next."""

    act: Act | None
    sent: list[Sent]


class Answer(NamedTuple):
    refusal: Act
    while_refused: list[Sent]
    lifted_by: Act | None
    after_grant: list[Sent]


@dataclass(frozen=True, slots=True)
class Timeline:
    acts: list[Act]
    steps: list[Step]
    answers: list[Answer]
    """Both lists have the latest first."""
    crashes: int
    """How often a gateway has crashed since the first refusal, and may have lost its latest counts."""

    def refusal_of(self, purpose: str) -> Act | None:
        own = (one for one in reversed(self.acts) if covers([one.event.purpose], purpose))
        return next((one for one in own if one.event.deed in REFUSALS), None)


def read(connection: Connection, name: str, consents: Consents) -> Timeline:
    acts = _acts(connection, name, consents)
    deliveries = reports.deliveries_by_revision(connection, name)
    refusals = [index for index, one in enumerate(acts) if one.event.deed in REFUSALS]
    answers = [_answer(acts[index:], deliveries) for index in reversed(refusals[-MAX_ANSWERS:])]
    since = reports.ReportFilter(since=answers[-1].refusal.at) if answers else None
    return Timeline(
        acts, _steps(acts, deliveries), answers, reports.crashes(connection, since) if since else 0
    )


def _acts(connection: Connection, name: str, consents: Consents) -> list[Act]:
    acts = [
        Act(
            ConsentEvent(name, one["purpose"], ConsentAction(one["act"]), one["until"], one["source"]),
            one["revision"],
            one["at"],
            one["by"],
        )
        for one in reports.consent_events_of(connection, name)
    ]
    revisions = {one.revision for one in acts}
    for purpose, state in consents.items():
        if state.is_own_refusal and state.revision not in revisions:
            event = ConsentEvent(name, purpose, ConsentAction.WITHDRAWN, source=state.source)
            acts.append(Act(event, state.revision, state.at, None))
    return sorted(acts, key=lambda one: one.revision)


def _steps(acts: list[Act], deliveries: list[Deliveries]) -> list[Step]:
    starts, ends = [0, *(one.revision for one in acts)], [*(one.revision for one in acts), inf]
    periods = list(zip([None, *acts], starts, ends, strict=True))[-MAX_STEPS:]
    steps = [
        Step(act, _summed(one for one in deliveries if start <= one.revision < end))
        for act, start, end in reversed(periods)
    ]
    return [one for one in steps if one.act or one.sent]


def _answer(acts: list[Act], deliveries: list[Deliveries]) -> Answer:
    """Sort what went out since the first of these acts, a refusal, by whether a grant had lifted it."""
    refusal, purpose = acts[0], acts[0].event.purpose
    # A reader that declares a wider purpose, or none, may use the data for the refused one too.
    concerned: dict[str, list[Deliveries]] = {purpose: []}
    later = (one for one in acts[1:] if one.event.deed in REFUSALS and covers([one.event.purpose], purpose))
    next_refusal = next((one.revision for one in later), inf)
    for one in deliveries:
        if one.revision >= next_refusal:  # That refusal has an answer of its own.
            continue
        declared = one.flow.purpose or purpose
        if one.revision >= refusal.revision and covers([purpose], declared):
            concerned.setdefault(declared, []).append(one)
        elif one.revision >= refusal.revision and covers([declared], purpose):
            concerned[purpose].append(one)
    lifts = _lifts(acts, concerned)
    refused: list[Deliveries] = []
    granted: list[Deliveries] = []
    for declared, some in concerned.items():
        for one in some:
            is_lifted = declared in lifts and one.revision >= lifts[declared].revision
            (granted if is_lifted else refused).append(one)
    return Answer(refusal, _summed(refused), lifts.get(purpose), _summed(granted))


def _lifts(acts: list[Act], purposes: Iterable[str]) -> dict[str, Act]:
    """For each purpose, the first of these acts after which it was granted."""
    consents: Consents = {}
    lifts: dict[str, Act] = {}
    for act in acts:
        apply_event(consents, act.event, act.at)
        for purpose in purposes:
            if (state := state_for(consents, purpose)) and state.is_valid(act.at):
                lifts.setdefault(purpose, act)
    return lifts


def _summed(deliveries: Iterable[Deliveries]) -> list[Sent]:
    found: dict[tuple[str, str | None, bool], Sent] = {}
    for flow, _, first, last, messages in deliveries:
        key = flow.reader, flow.purpose, flow.outcome == "observed"
        sent = found.setdefault(key, Sent(*key))
        sent.messages += messages
        sent.first, sent.last = min(sent.first, first), max(sent.last, last)
    return sorted(found.values(), key=lambda one: (-one.last, one.reader))
