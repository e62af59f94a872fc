"""The routes for reservations, and for explaining the decision."""

import asyncio
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import Field

from veilmq.errors import quoted, refused
from veilmq.mqtt.topics import check_topic
from veilmq.pacing import sorted_in_runs
from veilmq.policy.access.accounts import ANONYMOUS, is_local
from veilmq.policy.changes import Reserve, Unreserve
from veilmq.policy.explain import Explanation, explain
from veilmq.policy.filters import read_filter, unquoted
from veilmq.policy.purposes.paths import check_purpose, covers
from veilmq.policy.purposes.reservations import Reservation
from veilmq.policy.purposes.spelling import check_reservation
from veilmq.web.common import Backend, Body, json_off_the_loop, warn, warn_of_purposes


class ReservationBody(Body):
    filter: str
    allow: list[str] = Field(default=[])
    prohibit: list[str] = Field(default=[])

    @classmethod
    def of(cls, reservation: Reservation) -> "ReservationBody":
        allow, prohibit = reservation.purposes
        return cls(filter=reservation.filter, allow=list(allow), prohibit=list(prohibit))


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

    @router.get("/reservations", response_model=list[ReservationBody])
    async def list_reservations() -> Response:
        found = await asyncio.to_thread(sorted_in_runs, policy.reservations.values(), lambda one: one.filter)
        return await json_off_the_loop(dict(ReservationBody.of(one)) for one in found)

    @router.put("/reservations")
    async def put_reservation(body: ReservationBody, response: Response) -> ReservationBody:
        """Adds a reservation, or replaces the one on the same filter."""
        backend.syntax.check_unescaped(topic_filter := read_filter(body.filter))
        change = Reserve(Reservation.checked(topic_filter, body.allow, body.prohibit, backend.limits))
        check_reservation(policy, change.reservation)
        policy.check_change(change, backend.limits)
        earlier = policy.reservations.get(topic_filter)
        await backend.confirm(change)
        if lifted := earlier and [
            one for one in earlier.purposes.prohibited if not covers(body.prohibit, one)
        ]:
            warn(response, f"this replaces a reservation that prohibited {quoted(', '.join(lifted), 500)}")
        warn_of_purposes(response, policy, [*body.allow, *body.prohibit])
        return ReservationBody.of(change.reservation)

    @router.delete("/reservations", status_code=204)
    async def remove_reservation(filter: str) -> None:
        filter = filter if policy.reservations.get(filter) else unquoted(filter, "/")
        if not policy.reservations.get(filter):
            raise HTTPException(
                404, f"there is no reservation on {quoted(filter)}: see `veilmq reservation list`"
            )
        await backend.confirm(Unreserve(filter))

    @router.get("/explain")
    async def explain_delivery(question: Annotated[Question, Query()], response: Response) -> ExplanationBody:
        """The verdict on a message published to the topic now. With no user, rights are left aside."""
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

    @router.post("/doctor")
    async def examine_upstream() -> list[dict[str, str]]:
        return await asyncio.to_thread(backend.examine)

    return router
