"""Checks, saves and removes reservations, for both the admin API and the console."""

from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass

from veilmq.errors import NotFound, quoted
from veilmq.limits import Limits
from veilmq.policy.changes import PolicyChange, Reserve, Unreserve
from veilmq.policy.durations import read_duration
from veilmq.policy.engine import Policy
from veilmq.policy.purposes.reservations import Reservation
from veilmq.policy.purposes.spelling import check_reservation
from veilmq.policy.wire.syntax import Syntax


@dataclass(frozen=True, slots=True)
class ReservationAdmin:
    policy: Policy
    limits: Limits
    syntax: Syntax
    confirm: Callable[[PolicyChange], Awaitable[None]]

    def checked(
        self, topic_filter: str, allow: Collection[str], prohibit: Collection[str], max_age: str | None = None
    ) -> Reservation:
        self.syntax.check_unescaped(topic_filter)
        seconds = read_duration(max_age) if max_age else 0
        reservation = Reservation.checked(topic_filter, allow, prohibit, self.limits, seconds)
        check_reservation(self.policy, reservation)
        return reservation

    async def put(self, reservation: Reservation) -> Reservation | None:
        """Save a reservation, and return the one that it replaces."""
        self.policy.check_change(Reserve(reservation), self.limits)
        earlier = self.policy.reservations.get(reservation.filter)
        await self.confirm(Reserve(reservation))
        return earlier

    async def remove(self, topic_filter: str) -> None:
        if not self.policy.reservations.get(topic_filter):
            raise NotFound(
                f"there is no reservation on {quoted(topic_filter)}: see `veilmq reservation list`"
            )
        await self.confirm(Unreserve(topic_filter))
