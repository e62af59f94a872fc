"""The last retained message of each topic."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from math import inf
from typing import Final

from veilmq.broker.messages import Copy, Parcel
from veilmq.broker.pacer import Pacer
from veilmq.errors import Refusal
from veilmq.limits import MIB, Limits
from veilmq.mqtt.tree import FilterTree

PURGE_INTERVAL = 10
PURGED_AT_ONCE: Final = 1000
REPLAY_STEPS: Final = 200
"""How many levels and topics a replay visits at a time."""


class RetainedIsFull(Refusal):
    """Unlike a queue, this does not empty by itself, so trying again is no use."""


@dataclass(slots=True)
class _Unsettled:
    latest: Parcel
    on_disk: Parcel | None


class Retained:
    """A message takes its place at once, so no subscriber misses it, and leaves it if the disk fails."""

    def __init__(self, limits: Limits, pacer: Pacer) -> None:
        self._limits = limits
        self._pacer = pacer
        self._parcels: FilterTree[Parcel] = FilterTree()
        self._unsettled: dict[str, _Unsettled] = {}
        self._purged_at = 0.0
        self._earliest_expiry = inf
        """Until then, a walk would find nothing to drop."""
        self.bytes = 0

    def check_room(self, parcel: Parcel, now: float) -> None:
        purge_is_due = now > self._earliest_expiry and now >= self._purged_at + PURGE_INTERVAL
        if purge_is_due and self._limit_reached(parcel):
            self._purged_at, self._earliest_expiry = now, inf
            parcels = self._parcels.values()
            parcels.reverse()  # The oldest are the likeliest to make room at once.
            self._purge(parcels, now)
        if limit := self._limit_reached(parcel):
            raise RetainedIsFull(*self._limits.exceeded(limit).parts)

    def keep(self, parcel: Parcel) -> None:
        topic = parcel.message.topic
        if parcel.blocked is not None:
            earlier = self._unsettled.setdefault(topic, _Unsettled(parcel, self._parcels.get(topic)))
            earlier.latest = parcel
        elif unsettled := self._unsettled.get(topic):
            unsettled.on_disk = parcel
        self._put(topic, parcel)

    def settle(self, parcel: Parcel) -> None:
        topic = parcel.message.topic
        unsettled = self._unsettled[topic]
        if not parcel.void and not (unsettled.on_disk and unsettled.on_disk.number > parcel.number):
            unsettled.on_disk = parcel
        if unsettled.latest is parcel:
            del self._unsettled[topic]
            if parcel.void:
                self._put(topic, unsettled.on_disk)

    def get(self, topic: str, now: float) -> Parcel | None:
        parcel = self._parcels.get(topic)
        return parcel if parcel and self._is_alive(parcel, now) else None

    def walk(self, topic_filter: str, now: Callable[[], float]) -> Iterator[Parcel | None]:
        """The matching messages as they are at each step, with None for a step that finds nothing."""
        for parcel in self._parcels.walk(topic_filter):
            yield parcel if parcel and self._is_alive(parcel, now()) else None

    def may_match(self, topic_filter: str) -> bool:
        steps = list(islice(self._parcels.walk(topic_filter), REPLAY_STEPS))
        return any(steps) or len(steps) == REPLAY_STEPS

    def parcels(self) -> list[Parcel]:
        return self._parcels.values()

    def remove(self, parcel: Parcel) -> bool:
        """False if another message has taken its place."""
        topic = parcel.message.topic
        if (unsettled := self._unsettled.get(topic)) and unsettled.on_disk is parcel:
            unsettled.on_disk = None
        if is_current := self._parcels.get(topic) is parcel:
            self._put(topic, None)
        return is_current

    def _purge(self, parcels: list[Parcel], now: float) -> None:
        for _ in range(min(len(parcels), PURGED_AT_ONCE)):
            parcel = parcels.pop()
            if parcel.expires_at is not None and self._is_alive(parcel, now):
                self._earliest_expiry = min(self._earliest_expiry, parcel.expires_at)
        if parcels:
            self._pacer.defer(lambda: self._purge(parcels, now))

    def _put(self, topic: str, parcel: Parcel | None) -> None:
        if earlier := self._parcels.get(topic):
            self.bytes -= earlier.size
        if parcel and parcel.message.payload:
            self._parcels.put(topic, parcel)
            self.bytes += parcel.size
            if parcel.expires_at is not None and parcel.expires_at < self._earliest_expiry:
                self._earliest_expiry = parcel.expires_at
        else:
            self._parcels.remove(topic)

    def _limit_reached(self, parcel: Parcel) -> str | None:
        if not parcel.message.payload:
            return None
        earlier = self._parcels.get(parcel.message.topic)
        if not earlier and len(self._parcels) >= self._limits.retained_messages:
            return "retained_messages"
        growth = parcel.size - (earlier.size if earlier else 0)
        return "retained_bytes" if growth > 0 and self.bytes + growth > self._limits.retained_bytes else None

    def _is_alive(self, parcel: Parcel, now: float) -> bool:
        if is_dead := parcel.is_dead(now):
            self.remove(parcel)
        return not is_dead


class Replay:
    """The retained messages that one subscription is still owed. It holds none of them."""

    def __init__(
        self, steps: Iterator[Parcel | None], qos: int, identifiers: tuple[int, ...], number: int
    ) -> None:
        self._qos = qos
        self.number = number
        self.reader_has_left = False
        """A later message comes as a live one, unless it is at QoS 0 and the reader was away."""
        self.is_over = False
        self._steps = steps
        self._identifiers = identifiers

    def next_copies(self) -> list[Copy]:
        copies: list[Copy] = []
        size = 0
        for step, parcel in enumerate(self._steps, 1):
            qos = min(parcel.message.qos, self._qos) if parcel else 0
            if parcel and (parcel.number <= self.number or (self.reader_has_left and not qos)):
                copies.append(Copy(parcel, qos, True, self._identifiers, replayed=True))
                size += parcel.size
            if step == REPLAY_STEPS or size > MIB:
                return copies
        self.is_over = True
        return copies
