"""Keeps a restricted subject's messages for a persistent session, without holding up its other messages."""

from collections import deque
from collections.abc import Callable

from veilmq.gate.context import Context
from veilmq.gate.outbound.delivery import Delivery
from veilmq.mqtt.ports import Timer
from veilmq.steps import ignore

CHECK_SECONDS = 1.0


class RestrictedMessages:
    """One connection's kept messages. They are unacknowledged, so the broker keeps them too."""

    def __init__(self, context: Context, wake: Callable[[], None]) -> None:
        self.queue: deque[Delivery] = deque()
        self._services = context.services
        self._subjects = context.services.policy.subjects
        self._wake = wake
        self._timer: Timer | None = None
        self._kept_at = self._subjects.lifted_at

    def add(self, delivery: Delivery) -> None:
        delivery.size, delivery.transformations = 0, None
        self.queue.append(delivery)
        self._services.held.queues[id(self.queue)] = self.queue
        self._timer = self._timer or self._services.clock.call_later(CHECK_SECONDS, self._check)

    def are_due(self) -> bool:
        """Whether a restriction has ended since they were judged."""
        return self._kept_at != self._subjects.lifted_at

    def close(self) -> None:
        self.queue.clear()
        self._services.held.queues.pop(id(self.queue), None)
        if self._timer:
            self._timer.cancel()
        self._timer, self._wake = None, ignore

    def _check(self) -> None:
        if self.are_due():
            self._wake()
        self._timer = self._services.clock.call_later(CHECK_SECONDS, self._check) if self.queue else None
