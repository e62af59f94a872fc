"""The last retained message of each topic."""

from veilmq.broker.parcels import Parcel
from veilmq.mqtt.limits import Limits
from veilmq.mqtt.packets import Publish
from veilmq.mqtt.tree import FilterTree

PURGE_INTERVAL = 10


class Retained:
    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._parcels: FilterTree[Parcel] = FilterTree()
        self._purged_at = 0.0

    def check_room(self, message: Publish, now: float) -> None:
        if message.payload and not self._parcels.get(message.topic) and self._is_full():
            if now >= self._purged_at + PURGE_INTERVAL:
                self._purged_at = now
                self._without_expired(self._parcels.values(), now)
            if self._is_full():
                raise self._limits.exceeded("retained_messages")

    def keep(self, parcel: Parcel) -> None:
        if parcel.message.payload:
            self._parcels.put(parcel.message.topic, parcel)
        else:
            self._parcels.remove(parcel.message.topic)

    def matching(self, topic_filter: str, now: float) -> list[Parcel]:
        return self._without_expired(list(self._parcels.overlapping(topic_filter)), now)

    def _is_full(self) -> bool:
        return len(self._parcels) >= self._limits.retained_messages

    def _without_expired(self, parcels: list[Parcel], now: float) -> list[Parcel]:
        for parcel in parcels:
            if parcel.expired(now):
                self._parcels.remove(parcel.message.topic)
        return [parcel for parcel in parcels if not parcel.expired(now)]
