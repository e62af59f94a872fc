"""The route that explains how the gateway would decide on a message."""

from typing import Annotated

from fastapi import APIRouter, Query, Response

from veilmq.errors import refused
from veilmq.mqtt.topics import check_topic
from veilmq.policy.access.accounts import ANONYMOUS, is_local
from veilmq.policy.explain import Explanation, explain
from veilmq.policy.purposes.paths import check_purpose
from veilmq.web.api.reservations import ReservationBody
from veilmq.web.common import Backend, Body, warn_of_purposes


class MatchingReservation(ReservationBody):
    decided: bool


class Question(Body):
    topic: str
    purpose: str | None = None
    user: str | None = None
    client_id: str = ""


class StepBody(Body):
    step: str
    passed: bool
    reason: str


class ExplanationBody(Body):
    allowed: bool
    reason: str
    code: str
    topic: str
    purpose: str | None
    user: str | None
    subject: str | None
    observed: bool
    next_step: str | None
    steps: list[StepBody]
    reservations: list[MatchingReservation]


def answer(backend: Backend, question: Question) -> Explanation:
    check_topic(question.topic)
    backend.limits.check_topic(question.topic)
    if question.user is not None and question.user != ANONYMOUS:
        if not is_local(question.user):
            raise refused("an outside principal's rights are in its token: use `veilmq token inspect`")
        backend.identity.users.find(question.user)
    declared = None if question.purpose is None else check_purpose(question.purpose)
    return explain(backend.policy, question.user, question.client_id, question.topic, declared)


def routes(backend: Backend) -> APIRouter:
    router, policy = APIRouter(prefix="/v1"), backend.policy

    @router.get("/explain")
    async def explain_delivery(question: Annotated[Question, Query()], response: Response) -> ExplanationBody:
        """Say whether a message published to `topic` now would reach a reader with `purpose`, and why.

        The reader's rights are checked only if `user` is given.
        """
        found = answer(backend, question)
        warn_of_purposes(response, policy, filter(None, [question.purpose]))
        return ExplanationBody(
            allowed=found.verdict.allowed,
            reason=found.verdict.words(found.purpose),
            code=found.verdict.code,
            topic=question.topic,
            purpose=found.purpose,
            user=question.user,
            subject=found.subject,
            observed=found.verdict.observed,
            next_step=found.next_step,
            steps=[StepBody(step=name, passed=passed, reason=words) for name, passed, words in found.steps],
            reservations=[
                MatchingReservation(**dict(ReservationBody.of(one)), decided=one in found.deciding)
                for one in found.matching
            ],
        )

    return router
