"""The broker's budgets: memory and disk for its queues, and event-loop time for its backlogs."""

from collections import deque
from collections.abc import Callable
from typing import Final

from veilmq.broker.messages import COPY_OVERHEAD, StoredMessage
from veilmq.limits import MIB, Limits
from veilmq.mqtt.ports import Clock

PAGE_OUT_BYTES: Final = 16 * MIB
PAGE_OUT_BYTES_PER_QUEUE: Final = 8192
"""With very many queues more is gathered first, or each page would hold a single message."""
MAX_IN_FLIGHT_BYTES: Final = 32 * MIB
MAX_IN_FLIGHT_BYTES_WHEN_SHORT: Final = 32_768


class QueueBudget:
    """Counts each message once, however many queues hold a copy of it."""

    def __init__(self, limits: Limits) -> None:
        self.memory = 0
        self.pageable = 0
        """The part of `memory` that could move to the disk."""
        self.in_flight = 0
        """The bytes that readers have yet to acknowledge, counted for each reader."""
        self.disk = 0
        self.disk_limit = limits.queue_disk
        """The effective limit, which is below the setting while the disk has less room than that."""
        self.disk_refusal: str | None = None
        """Why the disk takes no more backlog, if it does not."""
        self.cannot_page = False
        """Whether the last attempt to write a page file failed."""
        self.memory_limit = limits.queue_memory
        self._most_to_gather = min(limits.queue_memory, 2 * limits.queue_disk) // 8
        self._held_back: list[Callable[[], None]] = []

    def hold(self, stored: StoredMessage) -> None:
        self.memory += COPY_OVERHEAD if stored.copies else COPY_OVERHEAD + stored.size
        stored.copies += 1

    def release(self, stored: StoredMessage) -> None:
        stored.copies -= 1
        self.memory -= COPY_OVERHEAD if stored.copies else COPY_OVERHEAD + stored.size

    def add_pageable(self, stored: StoredMessage) -> None:
        self.pageable += COPY_OVERHEAD if stored.pageable_copies else COPY_OVERHEAD + stored.size
        stored.pageable_copies += 1

    def remove_pageable(self, stored: StoredMessage) -> None:
        stored.pageable_copies -= 1
        self.pageable -= COPY_OVERHEAD if stored.pageable_copies else COPY_OVERHEAD + stored.size

    def page_out_is_due(self, queues: int) -> bool:
        wanted = max(PAGE_OUT_BYTES, queues * PAGE_OUT_BYTES_PER_QUEUE)
        return self.pageable > min(wanted, self._most_to_gather)

    def allows_in_flight(self, one_reader: int) -> bool:
        """Whether a reader may have more in flight. Those bytes cannot be paged out, so they are capped."""
        if one_reader < MAX_IN_FLIGHT_BYTES_WHEN_SHORT:
            return True
        return one_reader < MAX_IN_FLIGHT_BYTES and 2 * self.in_flight < self.memory_limit

    @property
    def paging_is_behind(self) -> bool:
        """Whether publishers should wait for the page file that is being written."""
        return self.pageable > 2 * self._most_to_gather and not self.cannot_page

    def after_paging(self, resume: Callable[[], None]) -> None:
        self._held_back.append(resume)

    def paging_ended(self, *, failed: bool) -> None:
        self.cannot_page = failed
        held_back, self._held_back = self._held_back, []
        for resume in held_back:
            resume()


SLICE_SECONDS: Final = 0.001
"""How long one job may run before it has to come back."""
TURN_SECONDS: Final = 0.005
"""How long all jobs together may run before the sockets are read again."""


class TimeSlicer:
    """Shares the event loop's time between the readers that have a backlog and all other clients."""

    def __init__(self, clock: Clock) -> None:
        self.has_time = True
        """Whether a job may start at once, in this iteration of the loop."""
        self._clock = clock
        self._spent = 0.0
        self._jobs: deque[Callable[[], None]] = deque()
        self._is_scheduled = False

    def charge(self, seconds: float) -> None:
        self._spent += seconds
        if self._spent > TURN_SECONDS:
            self.has_time = False
            self._schedule()

    def defer(self, job: Callable[[], None]) -> None:
        self._jobs.append(job)
        self._schedule()

    def _schedule(self) -> None:
        if not self._is_scheduled:
            self._is_scheduled = True
            self._clock.call_later(0, self._run_jobs)

    def _run_jobs(self) -> None:
        deadline = self._clock.now() + TURN_SECONDS
        try:
            for _ in range(len(self._jobs)):
                self._jobs.popleft()()
                if self._clock.now() > deadline:
                    break
        finally:
            # Readers that keep up get their own allowance, so they never wait in line behind the backlogs.
            self._spent, self.has_time, self._is_scheduled = 0.0, True, False
            if self._jobs:
                self._schedule()
