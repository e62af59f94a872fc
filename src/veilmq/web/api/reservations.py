"""The routes that list, save and remove reservations."""

import asyncio

from fastapi import APIRouter, Response
from pydantic import Field

from veilmq.errors import quoted
from veilmq.pacing import sorted_in_runs
from veilmq.policy.durations import written_duration
from veilmq.policy.filters import read_filter, unquoted
from veilmq.policy.purposes.paths import covers
from veilmq.policy.purposes.reservations import Reservation
from veilmq.web.common import Backend, Body, json_list_response, warn, warn_of_purposes


class ReservationBody(Body):
    filter: str
    allow: list[str] = Field(default=[])
    prohibit: list[str] = Field(default=[])
    max_age: str | None = Field(default=None, exclude_if=lambda value: value is None)
    """A duration such as `30d`. An older message is not delivered, and is deleted."""

    @classmethod
    def of(cls, reservation: Reservation) -> "ReservationBody":
        allow, prohibit = reservation.purposes
        max_age = written_duration(reservation.max_age) if reservation.max_age else None
        return cls(filter=reservation.filter, allow=list(allow), prohibit=list(prohibit), max_age=max_age)


def routes(backend: Backend) -> APIRouter:
    router, policy = APIRouter(prefix="/v1"), backend.policy

    @router.get("/reservations", response_model=list[ReservationBody])
    async def list_reservations() -> Response:
        """List the reservations, sorted by filter."""
        found = await asyncio.to_thread(sorted_in_runs, policy.reservations.values(), lambda one: one.filter)
        return await json_list_response(ReservationBody.of(one).model_dump() for one in found)

    @router.put("/reservations")
    async def put_reservation(body: ReservationBody, response: Response) -> ReservationBody:
        """Add a reservation, or replace the one on the same filter."""
        reservation = backend.reservations.checked(
            read_filter(body.filter), body.allow, body.prohibit, body.max_age
        )
        earlier = await backend.reservations.put(reservation)
        prohibited = earlier.purposes.prohibited if earlier else ()
        if lifted := [one for one in prohibited if not covers(body.prohibit, one)]:
            warn(response, f"this replaces a reservation that prohibited {quoted(', '.join(lifted), 500)}")
        if earlier and earlier.max_age and not reservation.max_age:
            warn(response, f"this lifts the maximum age of {written_duration(earlier.max_age)}")
        warn_of_purposes(response, policy, [*body.allow, *body.prohibit])
        return ReservationBody.of(reservation)

    @router.delete("/reservations", status_code=204)
    async def remove_reservation(filter: str) -> None:
        """Remove the reservation on exactly this filter."""
        await backend.reservations.remove(
            filter if policy.reservations.get(filter) else unquoted(filter, "/")
        )

    return router
