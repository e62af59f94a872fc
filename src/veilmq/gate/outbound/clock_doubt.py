"""Defers the messages whose consent has expired only by a jump of the clock, which may yet be corrected."""

from collections import deque
from collections.abc import Callable

from veilmq.gate.context import Context
from veilmq.gate.outbound.delivery import Delivery
from veilmq.mqtt.ports import Timer
from veilmq.steps import ignore
from veilmq.timekeeping import TOLERANCE

CHECK_SECONDS = 1.0
CORRECTION_SECONDS = 300
"""A clock that is wrong at boot is usually set within this time."""


class DoubtedMessages:
    """One connection's deferred messages. They are unacknowledged, so the broker keeps them too."""

    def __init__(self, context: Context, wake: Callable[[], None]) -> None:
        self.queue: deque[Delivery] = deque()
        self._services = context.services
        self._wake = wake
        self._timer: Timer | None = None

    def add(self, delivery: Delivery) -> None:
        delivery.size = 0
        self.queue.append(delivery)
        self._services.held.queues[id(self.queue)] = self.queue
        self._timer = self._timer or self._services.clock.call_later(CHECK_SECONDS, self._check)

    def clock_is_certain(self) -> bool:
        policy = self._services.policy
        return policy.time_of_day() < policy.certain_time() + TOLERANCE

    def is_worth_blocking_for(self, delivery: Delivery) -> bool:
        """Whether a message that cannot be deferred should hold up later ones: it predates a recent jump."""
        stamp, policy = delivery.message.stamp, self._services.policy
        is_from_before = stamp is not None and stamp.time < policy.certain_time() + TOLERANCE
        return is_from_before and policy.seconds_since_jump() < CORRECTION_SECONDS

    def close(self) -> None:
        self.queue.clear()
        self._services.held.queues.pop(id(self.queue), None)
        if self._timer:
            self._timer.cancel()
        self._timer, self._wake = None, ignore

    def _check(self) -> None:
        self._wake()
        self._timer = self._services.clock.call_later(CHECK_SECONDS, self._check) if self.queue else None
