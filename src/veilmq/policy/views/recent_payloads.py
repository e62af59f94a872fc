"""`RecentPayloads` keeps a few of the latest messages in memory, so that a view can be tried on them."""

from collections import OrderedDict
from typing import Final, NamedTuple

from veilmq.policy.wire.stamps import Stamp

KEPT_SECONDS: Final = 3600
MAX_PAYLOAD: Final = 16 << 10
MAX_BYTES: Final = 4 << 20
PER_TOPIC: Final = 4
PER_SECOND: Final = 64
"""Past this many messages in a second, only one in `STRIDE` is kept."""
STRIDE: Final = 251
_OVERHEAD: Final = 256


class Recent(NamedTuple):
    topic: str
    payload: bytes
    stamp: Stamp


class RecentPayloads:
    def __init__(self) -> None:
        self.countdown = 0
        """The messages still to be skipped. The gate counts them, which spares it a call."""
        self._by_topic: OrderedDict[str, list[Recent]] = OrderedDict()
        self._bytes = self._second = self._in_this_second = 0

    def __contains__(self, topic: str) -> bool:
        return topic in self._by_topic

    def keep(self, topic: str, payload: bytes, stamp: Stamp) -> None:
        self._in_this_second = self._in_this_second + 1 if stamp.time == self._second else 1
        self._second = stamp.time
        self.countdown = STRIDE if self._in_this_second >= PER_SECOND else 0
        if not 0 < len(payload) <= MAX_PAYLOAD or stamp.will or stamp.terms.max_age:
            return
        kept = [Recent(topic, payload, stamp), *self._take(topic)[: PER_TOPIC - 1]]
        self._by_topic[topic] = kept
        self._bytes += _size_of(kept)
        while self._bytes > MAX_BYTES:
            self._take(next(iter(self._by_topic)))

    def by_topic(self) -> list[list[Recent]]:
        """Each topic's messages, with the latest topic and message first."""
        return list(self._by_topic.values())[::-1]

    def topics(self) -> list[str]:
        return list(self._by_topic)

    def expire(self, now: float) -> None:
        for topic, kept in list(self._by_topic.items()):
            if kept[0].stamp.time <= now - KEPT_SECONDS:
                self._take(topic)
            while len(kept) > 1 and topic in self and kept[-1].stamp.time <= now - KEPT_SECONDS:
                self._bytes -= _size_of([kept.pop()])

    def clear(self) -> None:
        self._by_topic.clear()
        self._bytes = 0

    def _take(self, topic: str) -> list[Recent]:
        kept = self._by_topic.pop(topic, [])
        self._bytes -= _size_of(kept)
        return kept


def _size_of(kept: list[Recent]) -> int:
    return sum([_OVERHEAD + len(one.topic) + len(one.payload) for one in kept])
