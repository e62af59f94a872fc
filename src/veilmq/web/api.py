"""The routes of the admin API. They run on the server's own loop, so they see the policy as it is."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query
from pydantic import BaseModel, ConfigDict, Field

from veilmq.mqtt.codes import quoted
from veilmq.mqtt.limits import Limits
from veilmq.mqtt.topics import check_topic
from veilmq.policy.changes import PolicyChange, Reserve, Unreserve
from veilmq.policy.engine import Policy
from veilmq.policy.explain import explain
from veilmq.policy.purposes import check_purpose
from veilmq.policy.reservations import Reservation
from veilmq.policy.rights import Principal
from veilmq.policy.syntax import Syntax


@dataclass(frozen=True, slots=True)
class Backend:
    policy: Policy
    limits: Limits
    syntax: Syntax
    anonymous: Principal
    confirm: Callable[[PolicyChange], Awaitable[None]]
    """Returns once the change is on disk and in force."""
    examine: Callable[[], list[dict[str, str]]]
    """Probes the upstream. It blocks."""


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", hide_input_in_errors=True)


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


class ExplanationBody(Body):
    allowed: bool
    reason: str
    code: str
    topic: str
    purpose: str | None
    reservations: list[MatchingReservation]


def routes(backend: Backend) -> APIRouter:
    router, policy = APIRouter(prefix="/v1"), backend.policy

    @router.get("/reservations")
    async def list_reservations() -> list[ReservationBody]:
        return [
            ReservationBody.of(one)
            for one in sorted(policy.reservations.values(), key=lambda one: one.filter)
        ]

    @router.put("/reservations")
    async def put_reservation(body: ReservationBody) -> ReservationBody:
        """Adds a reservation, or replaces the one on the same filter."""
        backend.syntax.check_unescaped(body.filter)
        change = Reserve(Reservation.checked(body.filter, body.allow, body.prohibit, backend.limits))
        policy.check_change(change, backend.limits)
        await backend.confirm(change)
        return ReservationBody.of(change.reservation)

    @router.delete("/reservations", status_code=204)
    async def remove_reservation(filter: str) -> None:
        if not policy.reservations.get(filter):
            raise HTTPException(
                404, f"there is no reservation on {quoted(filter)}: see `veilmq reservation list`"
            )
        await backend.confirm(Unreserve(filter))

    @router.get("/explain")
    async def explain_delivery(question: Annotated[Question, Query()]) -> ExplanationBody:
        """The verdict on a message published to the topic now."""
        topic, purpose = question.topic, question.purpose
        check_topic(topic)
        backend.limits.check_topic(topic)
        found = explain(policy, backend.anonymous, topic, None if purpose is None else check_purpose(purpose))
        return ExplanationBody(
            allowed=found.verdict.allowed,
            reason=found.verdict.words(purpose),
            code=found.verdict.code,
            topic=topic,
            purpose=purpose,
            reservations=[
                MatchingReservation(**dict(ReservationBody.of(one)), decided=one in found.deciding)
                for one in found.matching
            ],
        )

    @router.post("/doctor")
    async def examine_upstream() -> list[dict[str, str]]:
        return await asyncio.to_thread(backend.examine)

    return router
