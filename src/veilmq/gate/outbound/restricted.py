"""Keeps a restricted subject's messages for a persistent session, without holding up its other messages."""

from collections.abc import Callable

from veilmq.gate.context import Context
from veilmq.gate.outbound.delivery import Delivery
from veilmq.gate.outbound.set_aside import SetAside

CHECK_SECONDS = 1.0


class RestrictedMessages(SetAside):
    def __init__(self, context: Context, wake: Callable[[], None]) -> None:
        super().__init__(context, wake, CHECK_SECONDS)
        self._subjects = context.services.policy.subjects
        self._kept_at = self._subjects.lifted_at

    def add(self, delivery: Delivery) -> None:
        delivery.transformations = None
        super().add(delivery)

    def are_due(self) -> bool:
        """Whether a restriction has ended since they were judged."""
        return self._kept_at != self._subjects.lifted_at
