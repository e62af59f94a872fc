"""The queue of copies for each session, in memory and on disk, and the state that all queues share.

Copies at QoS 1 and 2 form one sequence: the head, which was read back from the disk, then the paged part,
then the tail. Copies at QoS 0 have their own, which never leaves memory. A subscription's retained messages
are looked up only when their turn comes. Sequence numbers keep all three in one order.
"""

from collections import deque
from collections.abc import Callable, Iterable
from heapq import heapify, heappop, heappush
from itertools import takewhile
from typing import Final

from msgspec.structs import replace

from veilmq.broker.budget import QueueBudget, TimeSlicer
from veilmq.broker.journal import Finished, Journal, Paged, Published, ReplayEnded, ReplayStarted
from veilmq.broker.messages import QueuedCopy, StoredMessage, content_of
from veilmq.broker.retained import Replay
from veilmq.limits import MIB, Limits
from veilmq.mqtt.ports import Clock, Incidents
from veilmq.steps import ignore

SHORT_QUEUE: Final = 1000
"""A reader that is taking messages, with no more than these waiting, counts as keeping up."""
SHORT_QUEUE_BYTES: Final = 1 << 20
RELEASED_AT_ONCE: Final = 1000
_AFTER_ALL: Final = 1 << 61


class Backlog:
    """One session's queue. A copy counts from `add` until `discard`, also while it is in flight."""

    def __init__(self, client_id: str, queues: "Queues") -> None:
        self.client_id = client_id
        self.durable = False
        self.paged: Paged | None = None
        self.qos_0_bytes = 0
        self.on_ready: Callable[[], None] = ignore
        """Called when `first` returned None and may now have a copy."""
        self.has_moved = False
        """Whether the reader has taken anything since the pager last looked."""
        self.is_being_paged = False
        self._queues = queues
        self._budget = queues.budget
        self._name = 0
        self._count = self._bytes = self._tail_bytes = 0
        self._purged_at = 0.0
        self._replayed: list[QueuedCopy] = []
        self._head: list[QueuedCopy] = []
        """Both are in reverse order. An empty list is far smaller than an empty deque."""
        self._tail: deque[QueuedCopy] = deque()
        self._qos_0: deque[QueuedCopy] | None = None
        self._replays: dict[str, Replay] = {}

    @property
    def is_empty(self) -> bool:
        return (
            not (self._tail or self._qos_0 or self._head or self._replayed or self._replays)
            and self.paged is None
        )

    @property
    def messages(self) -> int:
        """The number of copies, including those in flight and on disk."""
        return self._count + (0 if self.paged is None else self.paged.messages)

    @property
    def is_long(self) -> bool:
        limits = self._queues.limits
        return (
            self.paged is not None
            or self._count >= min(SHORT_QUEUE, limits.queue_messages // 10)
            or self._bytes >= min(SHORT_QUEUE_BYTES, limits.queue_bytes // 10)
        )

    @property
    def memory_bytes(self) -> int:
        return self._bytes

    def in_memory(self) -> list[QueuedCopy]:
        return [*reversed(self._replayed), *reversed(self._head), *self._tail, *(self._qos_0 or ())]

    def is_full(self, size: int) -> bool:
        """Whether one more message would pass the limits of one queue, counting its part on disk."""
        limits, paged_bytes = self._queues.limits, 0 if self.paged is None else self.paged.bytes
        if self.messages < limits.queue_messages and (
            self._bytes + paged_bytes + size <= limits.queue_bytes or not self.messages
        ):
            return False
        now = self._queues.clock.now()
        if now < self._purged_at + 1:
            return True
        self._purged_at = now
        self.take_back(lambda copy: copy.stored.is_dead(now))
        return self.is_full(size)

    def add(self, copy: QueuedCopy) -> None:
        queues = self._queues
        copy.number = copy.number or queues.next_number()
        self.hold(copy)
        if not copy.qos:
            self._add_qos_0(copy)
            return
        copy.journaled = self.durable
        if not self._tail:
            queues.with_tail[self] = None
        self._tail.append(copy)
        self._tail_bytes += copy.stored.size
        self._budget.add_pageable(copy.stored)
        if self._tail_is_too_long():
            queues.one_is_too_long = True
        if queues.page_out_is_due():
            queues.wake_pager()
        if self._budget.memory > self._budget.memory_limit:
            queues.shed_qos_0()

    def restore(self, copy: QueuedCopy) -> None:
        """Takes a copy from the journal. They must come in order, and after `set_paged`."""
        if copy.replayed or (self.paged is not None and copy.number < self.paged.first):
            copy.journaled = True
            self.hold(copy)
            (self._replayed if copy.replayed else self._head).insert(0, copy)
        else:
            self.add(copy)

    def hold(self, copy: QueuedCopy) -> None:
        self._count += 1
        self._bytes += copy.stored.size
        self._budget.hold(copy.stored)

    def discard(self, copy: QueuedCopy) -> None:
        self._release(copy)
        if copy.journaled and not copy.stored.void:
            self._queues.journal.note(Finished(copy.number))

    def replace_content(self, copy: QueuedCopy, stored: StoredMessage) -> None:
        self._release(copy)
        copy.stored = stored
        self.hold(copy)

    def replace_waiting(self, rewritten: dict[StoredMessage, StoredMessage]) -> int:
        """Replaces the content of copies that wait in memory, and counts them. They keep their places."""
        in_tail = {copy for copy in self._tail if copy.stored in rewritten}
        copies = [copy for copy in self.in_memory() if copy.stored in rewritten]
        for copy in copies:
            old, new = copy.stored, rewritten[copy.stored]
            if copy in in_tail:
                self._tail_bytes += new.size - old.size
                self._budget.remove_pageable(old)
                self._budget.add_pageable(new)
            self.replace_content(copy, new)
            self.journal_copy(copy)
        self.qos_0_bytes = sum([copy.stored.size for copy in self._qos_0 or ()])
        return len(copies)

    def journal_copy(self, copy: QueuedCopy) -> None:
        """Journals a copy that did not come with its message's own record."""
        stored, journal = copy.stored, self._queues.journal
        if not copy.journaled:
            return
        content = content_of(stored.message)
        journal.note(Published(content, stored.expires_at, False, [copy.record(self.client_id)]), stored.size)
        if stored.blocked is not None:
            # Should the disk refuse the message, this record must not bring it back.
            stored.blocked.add(lambda: journal.note(Finished(copy.number)) if stored.void else None)

    def first(self) -> QueuedCopy | None:
        """Returns the next copy. If that must be loaded first, returns None and calls `on_ready` later."""
        if self._replayed:
            return self._replayed[-1]
        copy: QueuedCopy | None = None
        number = _AFTER_ALL
        if self._head:
            copy = self._head[-1]
        elif self.paged is not None:
            number = self.paged.first
        elif self._tail:
            copy = self._tail[0]
        if copy is not None:
            number = copy.number
        if self._qos_0 and self._qos_0[0].number < number:
            copy = self._qos_0[0]
            number = copy.number
        if self._replays:
            name, replay = next(iter(self._replays.items()))
            if replay.number < number:
                return self._advance_replay(name, replay)
        if copy is None and self.paged is not None:
            self.want_pages()
        return copy

    def pop(self, copy: QueuedCopy) -> None:
        """Removes the copy that `first` returned."""
        self.has_moved = True
        if self._replayed:
            self._replayed.pop()
        elif not copy.qos:
            self._pop_qos_0()
        elif self._head:
            self._head.pop()
        else:
            self._left_tail(self._tail.popleft())

    def take_back(self, wanted: Callable[[QueuedCopy], bool]) -> list[QueuedCopy]:
        """Removes copies that wait in memory."""
        taken = [copy for copy in self.in_memory() if wanted(copy)]
        if not taken:
            return taken
        gone = set(taken)
        tail, self._tail = self._tail, deque([copy for copy in self._tail if copy not in gone])
        for copy in tail:
            if copy in gone:
                self._left_tail(copy)
        self._replayed = [copy for copy in self._replayed if copy not in gone]
        self._head = [copy for copy in self._head if copy not in gone]
        self._set_qos_0([copy for copy in self._qos_0 or () if copy not in gone])
        for copy in taken:
            self.discard(copy)
        return taken

    def take_back_shared(self, shares: set[str]) -> list[QueuedCopy]:
        """Removes these groups' copies, except those being paged out, which would return from the disk."""
        spared = set(self._tail) if self.is_being_paged else set()
        return self.take_back(lambda copy: copy.share in shares and copy not in spared)

    def drop_refused(self) -> None:
        """Frees the newest copies, if the disk has refused their messages. Older ones go in their turn."""
        while self._tail and self._tail[-1].stored.void:
            copy = self._tail.pop()
            self._left_tail(copy)
            self._release(copy)

    def drop_oldest_qos_0(self, cause: str) -> None:
        self._release(self._pop_qos_0())
        self._queues.incidents.report("message dropped", self.client_id, f"it is at QoS 0, and {cause}")

    def reader_left(self) -> None:
        """Drops the QoS 0 copies, which are not kept for an offline reader."""
        self._queues.wanting_pages.pop(self, None)
        for replay in self._replays.values():
            replay.reader_has_left = True
        if dropped := self._qos_0:
            self._set_qos_0([])
            self._release_later(dropped)

    def end(self, in_flight: Iterable[QueuedCopy], *, keep_pages: bool) -> None:
        """With `keep_pages`, the pager gives the paged copies back to their groups."""
        left = deque([*in_flight, *self.in_memory()])
        for copy in self._tail:
            self._budget.remove_pageable(copy.stored)
        self._replayed, self._head, self._tail, self._replays = [], [], deque(), {}
        self._set_qos_0([])
        self._queues.with_tail.pop(self, None)
        self._release_later(left)
        self.on_ready = ignore
        if self.paged is not None and keep_pages:
            self.client_id, self.durable = "", True
            self.set_paged(replace(self.paged, client_id=""))
            self.want_pages()
        elif self.paged is not None:
            self.set_paged(replace(self.paged, first=self.paged.last + 1))

    def start_replay(self, name: str, replay: Replay) -> None:
        """Queues a subscription's retained messages, in place of any replay that it still has pending."""
        self._replays.pop(name, None)
        self._replays[name] = replay
        if self.durable:
            self._queues.journal.note(ReplayStarted(self.client_id, name, replay.number))
        self.first()  # The first ones are looked up at once, if nothing is ahead of them.

    def end_replay(self, name: str) -> None:
        if self._replays.pop(name, None) is not None and self.durable:
            self._queues.journal.note(ReplayEnded(self.client_id, name))

    def to_page_out(self) -> list[QueuedCopy]:
        """The copies for the next page file. They stay in the queue, and may be sent, until `paged_out`."""
        keeps_up = self.has_moved and self.paged is None and len(self._tail) <= SHORT_QUEUE
        self.has_moved = False
        if keeps_up and not self._tail_is_too_long():
            return []
        settled = list(takewhile(lambda copy: copy.stored.blocked is None, self._tail))
        if len(settled) < len(self._tail) and self._tail_is_too_long():
            self._queues.one_is_too_long = True
        return settled

    def name_in_pages(self) -> int:
        self._name = self._name or self._queues.next_number()
        return self._name

    def paged_out(self, written: list[QueuedCopy], written_at: float) -> None:
        """Drops copies from memory that are now in a page file, or had expired when it was written."""
        first = messages = size = 0
        last, shared = written[-1].number, False
        while self._tail and self._tail[0].number <= last:
            copy = self._tail.popleft()
            self._left_tail(copy)
            if copy.stored.is_dead(written_at):
                self.discard(copy)
                continue
            self._release(copy)
            first = first or copy.number
            messages, size = messages + 1, size + copy.stored.size
            shared = shared or copy.share is not None
        if messages < len(written):
            self._queues.has_garbage = True
        if not messages:
            return
        earlier = self.paged
        if earlier is not None:
            first, shared = earlier.first, shared or earlier.shared
            messages, size = messages + earlier.messages, size + earlier.bytes
        self.set_paged(Paged(self.client_id, self._name, first, last, messages, size, shared))

    def want_pages(self) -> None:
        self._queues.wanting_pages[self] = None
        self._queues.wake_pager()

    def paged_in(self, copies: list[QueuedCopy]) -> None:
        """Puts copies that were read from the page files at the head, and journals them again."""
        for copy in copies:
            copy.journaled = self.durable
            self.hold(copy)
            self.journal_copy(copy)
        self._head = [*reversed(copies), *self._head]
        self.on_ready()

    def left_pages(self, messages: int, size: int, last: int = 0) -> None:
        """Records that some copies have left the page files, including all up to the number `last`."""
        paged = self.paged
        assert paged is not None
        messages, size = max(paged.messages - messages, 0), max(paged.bytes - size, 0)
        self.set_paged(replace(paged, first=max(paged.first, last + 1), messages=messages, bytes=size))

    def set_paged(self, paged: Paged) -> None:
        queues = self._queues
        self._name = paged.queue
        if self.paged is not None and paged.first > self.paged.first:
            queues.has_garbage = True
        if paged.first <= paged.last:
            self.paged = paged
            queues.with_pages[paged.queue] = self
        else:
            self.paged = None
            queues.with_pages.pop(paged.queue, None)
        if self.durable:
            queues.journal.note(paged)

    def _advance_replay(self, name: str, replay: Replay) -> QueuedCopy | None:
        copies = replay.next_copies()
        for copy in copies:
            copy.number = self._queues.next_number()
            copy.journaled = self.durable and copy.qos > 0
            self.hold(copy)
            self.journal_copy(copy)
        self._replayed = copies[::-1]
        if replay.is_over:
            self.end_replay(name)
        if not copies:
            self.on_ready()
        return copies[0] if copies else None

    def _add_qos_0(self, copy: QueuedCopy) -> None:
        queues, limits = self._queues, self._queues.limits
        if self._qos_0 is None:
            self._qos_0 = deque()
            queues.with_qos_0[self] = None
        line = self._qos_0
        line.append(copy)
        self.qos_0_bytes += copy.stored.size
        while len(line) > limits.queue_messages or (self.qos_0_bytes > limits.queue_bytes and len(line) > 1):
            self.drop_oldest_qos_0("its queue is full (limits.queue_messages, limits.queue_bytes)")
        if self._budget.memory > self._budget.memory_limit:
            queues.shed_qos_0()

    def _pop_qos_0(self) -> QueuedCopy:
        assert self._qos_0
        copy = self._qos_0.popleft()
        self.qos_0_bytes -= copy.stored.size
        if not self._qos_0:
            self._set_qos_0([])
        return copy

    def _set_qos_0(self, copies: list[QueuedCopy]) -> None:
        self._qos_0 = deque(copies) if copies else None
        self.qos_0_bytes = sum([copy.stored.size for copy in copies])
        if not copies:
            self._queues.with_qos_0.pop(self, None)

    def _tail_is_too_long(self) -> bool:
        limits = self._queues.limits
        return len(self._tail) > limits.queue_messages or self._tail_bytes > limits.queue_bytes

    def _left_tail(self, copy: QueuedCopy) -> None:
        self._tail_bytes -= copy.stored.size
        self._budget.remove_pageable(copy.stored)
        if not self._tail:
            self._queues.with_tail.pop(self, None)

    def _release(self, copy: QueuedCopy) -> None:
        self._count -= 1
        self._bytes -= copy.stored.size
        self._budget.release(copy.stored)

    def _release_later(self, copies: deque[QueuedCopy]) -> None:
        """Releases the copies in batches, since freeing a long queue at once would stall other clients."""
        for _ in range(min(len(copies), RELEASED_AT_ONCE)):
            self._release(copies.popleft())
        if copies:
            self._queues.slicer.defer(lambda: self._release_later(copies))


class Queues:
    """The state that all backlogs share: sequence numbers, budgets, and the work that awaits the pager."""

    def __init__(self, limits: Limits, clock: Clock, incidents: Incidents, journal: Journal) -> None:
        self.limits = limits
        self.clock = clock
        self.incidents = incidents
        self.journal = journal
        self.budget = QueueBudget(limits)
        self.slicer = TimeSlicer(clock)
        self.last_number = 0
        self.with_tail: dict[Backlog, None] = {}
        self.with_qos_0: dict[Backlog, None] = {}
        self.with_pages: dict[int, Backlog] = {}
        """The backlogs that have pages, by their id in the page files."""
        self.wanting_pages: dict[Backlog, None] = {}
        self.one_is_too_long = False
        self.has_garbage = True
        """Whether copies may have left the page files since those were last looked through."""
        self.wake_pager: Callable[[], None] = ignore

    def next_number(self) -> int:
        self.last_number += 1
        return self.last_number

    def page_out_is_due(self) -> bool:
        return self.one_is_too_long or self.budget.page_out_is_due(len(self.with_tail))

    def shed_qos_0(self) -> None:
        """Drops QoS 0 copies from the longest queues, a little past the limit so that this runs seldom."""
        budget = self.budget
        target = budget.memory_limit - min(budget.memory_limit // 64, MIB // 4)
        lines = [(-backlog.qos_0_bytes, order, backlog) for order, backlog in enumerate(self.with_qos_0)]
        heapify(lines)
        while budget.memory > target and lines:
            _, order, longest = heappop(lines)
            floor = longest.qos_0_bytes - MIB // 4
            while budget.memory > target and longest.qos_0_bytes > max(floor, 0):
                longest.drop_oldest_qos_0("all queues together are over limits.queue_memory")
            if longest.qos_0_bytes:
                heappush(lines, (-longest.qos_0_bytes, order, longest))
