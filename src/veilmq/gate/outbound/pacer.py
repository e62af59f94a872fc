"""Limits the work on views and waiting messages in one event-loop iteration, for all readers together."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Final

from veilmq.mqtt.ports import Clock
from veilmq.policy.views.transformation import Transformation

WORK_PER_TURN: Final = 32 << 10
"""In the units of `document.SLICE`. Large payloads get as much again."""
WORK_PER_MESSAGE: Final = 64

Resume = Callable[[], None]


class DeliveryPacer:
    """Serves waiting readers in turn. A large payload delays only other large payloads."""

    def __init__(self) -> None:
        self._spent = 0
        self._turn_is_due = False
        self._waiting: OrderedDict[Resume, None] = OrderedDict()
        self._large: OrderedDict[Resume, Transformation] = OrderedDict()

    def has_time(self) -> bool:
        return self._spent < WORK_PER_TURN

    def charge(self, work: int, clock: Clock) -> None:
        self._spent += work
        if not self._turn_is_due:
            self._turn_is_due = True
            clock.call_later(0, lambda: self._next_turn(clock))

    def stepper(self, clock: Clock) -> Callable[[Transformation], None]:
        """Returns a function that does small work at once, if there is time. Large work has to queue."""

        def step(work: Transformation) -> None:
            if work.is_small and self.has_time():
                self.charge(work.advance(), clock)

        return step

    def when_there_is_time(self, resume: Resume) -> None:
        self._waiting[resume] = None

    def when_done(self, transformation: Transformation, resume: Resume, clock: Clock) -> None:
        self._large[resume] = transformation
        self.charge(0, clock)

    def forget(self, resume: Resume) -> None:
        self._waiting.pop(resume, None)
        self._large.pop(resume, None)

    def _next_turn(self, clock: Clock) -> None:
        self._spent, self._turn_is_due = 0, False
        if self._waiting or self._large:
            self.charge(0, clock)
        self._advance_large()
        while self._waiting and self.has_time():
            self._spent += WORK_PER_MESSAGE
            resume, _ = self._waiting.popitem(last=False)
            resume()

    def _advance_large(self) -> None:
        work = 0
        while self._large and work < WORK_PER_TURN:
            resume, transformation = next(iter(self._large.items()))
            if transformation.done or transformation.error:
                del self._large[resume]
                self._waiting[resume] = None
                work += WORK_PER_MESSAGE
            else:
                try:
                    work += transformation.advance()
                except Exception as error:
                    transformation.error = error
