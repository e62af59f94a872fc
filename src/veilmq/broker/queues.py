"""What all the sessions' queues share: their numbering, their budget, and the work that awaits the pager."""

from __future__ import annotations

from collections.abc import Callable
from heapq import heapify, heappop, heappush
from typing import TYPE_CHECKING

from veilmq.broker.budget import QueueBudget
from veilmq.broker.journal import Journal
from veilmq.broker.pacer import Pacer
from veilmq.limits import MIB, Limits
from veilmq.mqtt.ports import Clock, Incidents

if TYPE_CHECKING:
    from veilmq.broker.backlog import Backlog


class Queues:
    def __init__(self, limits: Limits, clock: Clock, incidents: Incidents, journal: Journal) -> None:
        self.limits = limits
        self.clock = clock
        self.incidents = incidents
        self.journal = journal
        self.budget = QueueBudget(limits)
        self.pacer = Pacer(clock)
        self.last_number = 0
        self.with_tail: dict[Backlog, None] = {}
        self.with_qos_0: dict[Backlog, None] = {}
        self.with_pages: dict[int, Backlog] = {}
        """By their names in the page files."""
        self.wanting_pages: dict[Backlog, None] = {}
        self.one_is_too_long = False
        self.has_garbage = True
        """Whether copies may have left the page files since those were last looked through."""
        self.wake_pager: Callable[[], None] = lambda: None

    def next_number(self) -> int:
        self.last_number += 1
        return self.last_number

    def page_out_is_due(self) -> bool:
        return self.one_is_too_long or self.budget.page_out_is_due(len(self.with_tail))

    def shed_qos_0(self) -> None:
        """Takes from the longest line. A little more than is needed, so that the search is not repeated."""
        budget = self.budget
        target = budget.memory_limit - min(budget.memory_limit // 64, MIB // 4)
        lines = [(-backlog.qos_0_bytes, place, backlog) for place, backlog in enumerate(self.with_qos_0)]
        heapify(lines)
        while budget.memory > target and lines:
            _, place, longest = heappop(lines)
            floor = longest.qos_0_bytes - MIB // 4
            while budget.memory > target and longest.qos_0_bytes > max(floor, 0):
                longest.drop_oldest_qos_0("all queues together are over limits.queue_memory")
            if longest.qos_0_bytes:
                heappush(lines, (-longest.qos_0_bytes, place, longest))
