"""Defers the messages whose consent has expired only by a jump of the clock, which may yet be corrected."""

from collections.abc import Callable

from veilmq.gate.context import Context
from veilmq.gate.outbound.delivery import Delivery
from veilmq.gate.outbound.set_aside import SetAside
from veilmq.timekeeping import TOLERANCE

CHECK_SECONDS = 1.0
CORRECTION_SECONDS = 300
"""A clock that is wrong at boot is usually set within this time."""


class DoubtedMessages(SetAside):
    def __init__(self, context: Context, wake: Callable[[], None]) -> None:
        super().__init__(context, wake, CHECK_SECONDS)

    def clock_is_certain(self) -> bool:
        policy = self._services.policy
        return policy.time_of_day() < policy.certain_time() + TOLERANCE

    def is_worth_blocking_for(self, delivery: Delivery) -> bool:
        """Whether a message that cannot be deferred should hold up later ones: it predates a recent jump."""
        stamp, policy = delivery.message.stamp, self._services.policy
        is_from_before = stamp is not None and stamp.time < policy.certain_time() + TOLERANCE
        return is_from_before and policy.seconds_since_jump() < CORRECTION_SECONDS
