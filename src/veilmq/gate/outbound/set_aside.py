"""`SetAside` holds deliveries that have to be judged again later, while a reader's other messages go on."""

from collections import deque
from collections.abc import Callable

from veilmq.gate.context import Context
from veilmq.gate.outbound.delivery import Delivery
from veilmq.mqtt.ports import Timer
from veilmq.steps import ignore


class SetAside:
    """One connection's deliveries. They are unacknowledged, so the broker keeps them too."""

    def __init__(self, context: Context, wake: Callable[[], None], check_seconds: float) -> None:
        self.queue: deque[Delivery] = deque()
        self._services = context.services
        self._wake = wake
        self._check_seconds = check_seconds
        self._timer: Timer | None = None

    def add(self, delivery: Delivery) -> None:
        delivery.size = 0
        self.queue.append(delivery)
        self._services.held.queues[id(self.queue)] = self.queue
        self._timer = self._timer or self._services.clock.call_later(self._check_seconds, self._check)

    def are_due(self) -> bool:
        return True

    def close(self) -> None:
        self.queue.clear()
        self._services.held.queues.pop(id(self.queue), None)
        if self._timer:
            self._timer.cancel()
        self._timer, self._wake = None, ignore

    def _check(self) -> None:
        if self.are_due():
            self._wake()
        self._timer = (
            self._services.clock.call_later(self._check_seconds, self._check) if self.queue else None
        )
