"""The last retained message of each topic."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf

from veilmq.broker.parcels import Parcel
from veilmq.mqtt.codes import Refusal
from veilmq.mqtt.limits import Limits
from veilmq.mqtt.packets import Publish
from veilmq.mqtt.tree import FilterTree

PURGE_INTERVAL = 10


class RetainedIsFull(Refusal):
    """Unlike a queue, this does not empty by itself, so trying again is no use."""


@dataclass(slots=True)
class _Unsettled:
    latest: Parcel
    on_disk: Parcel | None


class Retained:
    """A message takes its place at once, so no subscriber misses it, and leaves it if the disk fails."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._parcels: FilterTree[Parcel] = FilterTree()
        self._unsettled: dict[str, _Unsettled] = {}
        self._purged_at = 0.0
        self._earliest_expiry = inf
        """Until then, a walk would find nothing to drop."""
        self.bytes = 0

    def check_room(self, parcel: Parcel, now: float) -> None:
        purge_is_due = now > self._earliest_expiry and now >= self._purged_at + PURGE_INTERVAL
        if purge_is_due and self._limit_reached(parcel):
            self._purged_at = now
            alive = self._without_expired(self._parcels.values(), now)
            self._earliest_expiry = min((one.expires_at or inf for one in alive), default=inf)
        if limit := self._limit_reached(parcel):
            raise RetainedIsFull(*self._limits.exceeded(limit).parts)

    def keep(self, parcel: Parcel) -> None:
        topic = parcel.message.topic
        if parcel.blocked is not None:
            self._unsettled.setdefault(topic, _Unsettled(parcel, self._parcels.get(topic))).latest = parcel
        self._put(topic, parcel)

    def settle(self, parcel: Parcel) -> None:
        topic = parcel.message.topic
        unsettled = self._unsettled[topic]
        if not parcel.void:
            unsettled.on_disk = parcel
        if unsettled.latest is parcel:
            del self._unsettled[topic]
            if parcel.void:
                self._put(topic, unsettled.on_disk)

    def matching(self, topic_filter: str, now: float) -> list[Parcel]:
        return self._without_expired(list(self._parcels.overlapping(topic_filter)), now)

    def topics(self) -> list[str]:
        return [parcel.message.topic for parcel in self._parcels.values()]

    def purge(self, doomed: Callable[[Publish], bool]) -> list[Parcel]:
        dropped = [parcel for parcel in self._parcels.values() if doomed(parcel.message)]
        for parcel in dropped:
            self._put(parcel.message.topic, None)
        for unsettled in self._unsettled.values():
            if unsettled.on_disk and doomed(unsettled.on_disk.message):
                unsettled.on_disk = None
        return dropped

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

    def _without_expired(self, parcels: list[Parcel], now: float) -> list[Parcel]:
        for parcel in parcels:
            if parcel.is_dead(now):
                self._put(parcel.message.topic, None)
        return [parcel for parcel in parcels if not parcel.is_dead(now)]
