"""Limits the CONNECTs per event-loop iteration, so that a fleet's reconnection does not delay messages."""

from collections import deque

from veilmq.mqtt.ports import Clock
from veilmq.steps import Done

PER_TURN = 4


class ConnectThrottle:
    """Handles a few CONNECTs per event-loop iteration, so that a reconnecting fleet delays no messages."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._passed = 0
        self._waiting: deque[Done[None]] = deque()

    def enter(self, done: Done[None]) -> None:
        if self._passed >= PER_TURN:
            self._waiting.append(done)
            return
        if not self._passed:
            self._clock.call_later(0, self._next_turn)
        self._passed += 1
        done(None)

    def _next_turn(self) -> None:
        self._passed = 0
        while self._waiting and self._passed < PER_TURN:
            self.enter(self._waiting.popleft())
