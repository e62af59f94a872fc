"""Cuts messages into cells, and cells into rounds in which real frames hide among cover."""

import heapq
import secrets
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count

from veilmq.sealed.frames import Kind

_lot = secrets.SystemRandom()


@dataclass(slots=True, eq=False)
class Parcel:
    topic: str
    payload: bytes | None
    """None for a snapshot, whose value is looked up when its turn comes."""
    retain: bool = False
    is_snapshot: bool = False
    ticket: int = 0
    offset: int = 0
    time_ms: int = 0
    accepted: bool = False


Slot = tuple[str, Parcel | None, Kind, bytes]
"""A topic's place in a round: whose cell it carries, of which kind, and the cell's data."""


class Backlog:
    """The oldest messages go first, and a round has each topic at most once."""

    def __init__(self, topics: Sequence[str], cell: int, retained: Callable[[str], bytes | None]) -> None:
        self.parcels = self.size = self.snapshots = 0
        self._topics, self._cell, self._retained = list(topics), cell, retained
        self._queues: dict[str, deque[Parcel]] = {topic: deque() for topic in topics}
        self._heads: list[tuple[int, str]] = []
        self._tickets = count(1)

    def add(self, parcel: Parcel) -> None:
        parcel.ticket, queue = next(self._tickets), self._queues[parcel.topic]
        if not queue:
            heapq.heappush(self._heads, (parcel.ticket, parcel.topic))
        queue.append(parcel)
        self.parcels += 1
        self.size += len(parcel.payload or b"")
        self.snapshots += parcel.is_snapshot

    def add_snapshot(self) -> None:
        """Of every topic: to repeat only the retained ones would point them out."""
        for topic in self._topics:
            self.add(Parcel(topic, None, is_snapshot=True))

    @property
    def snapshot_is_next(self) -> bool:
        """Only its first round has every topic. The rest of a long value goes as any fragments do."""
        return bool(self._heads) and self._queues[self._heads[0][1]][0].payload is None

    def next_round(self, width: int) -> list[Slot]:
        busy = [heapq.heappop(self._heads)[1] for _ in range(min(width, len(self._heads)))]
        slots = [self._next_cell(topic) for topic in busy]
        if width > 1 or not slots:
            taken = set(busy)
            idle = [topic for topic in _lot.sample(self._topics, width) if topic not in taken]
            slots += ((topic, None, Kind.COVER, b"") for topic in idle[: width - len(slots)])
            _lot.shuffle(slots)
        return slots

    def _next_cell(self, topic: str) -> Slot:
        queue = self._queues[topic]
        parcel = queue[0]
        if parcel.payload is None:
            parcel.payload = self._retained(topic)
        payload, start = parcel.payload or b"", parcel.offset
        parcel.offset += self._cell
        kind = Kind.FRAGMENT
        if parcel.offset >= len(payload):
            kind = Kind.SNAPSHOT if parcel.is_snapshot else Kind.MESSAGE
            queue.popleft()
            self.parcels -= 1
            self.size -= 0 if parcel.is_snapshot else len(payload)
            self.snapshots -= parcel.is_snapshot
        if queue:
            heapq.heappush(self._heads, (queue[0].ticket, topic))
        if parcel.payload is None:
            return topic, None, Kind.COVER, b""
        return topic, parcel, kind, payload[start : parcel.offset]
