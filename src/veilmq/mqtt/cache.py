"""A bounded cache by topic, from which a changed filter removes only its own branch."""

import re
from bisect import bisect_left, insort
from typing import Generic, TypeVar

V = TypeVar("V")

CAPACITY = 1 << 18
"""In units of roughly 200 bytes. An entry is one unit, plus what its topic and value weigh."""

_FEW = 32
_MANY = 20_000
"""Emptying the cache is quicker than sorting, or deleting one by one, more topics than this."""
_LITERAL_START = re.compile(r"[^+#]*")


class TopicCache(Generic[V]):
    """Lookups are one dictionary access. The order that `forget` needs is kept up only when it is called."""

    def __init__(self, capacity: int = CAPACITY) -> None:
        self._values: dict[str, V] = {}
        self.get = self._values.get
        self._sorted: list[str] = []
        self._unsorted: list[str] = []
        self._capacity = capacity
        self._spent = 0

    def put(self, topic: str, value: V, weight: int = 0) -> V:
        """Adds a topic that is not in the cache. A full cache starts again, empty."""
        self._spent += 1 + weight + (len(topic) >> 6)
        if self._spent > self._capacity:
            self.clear()
        self._values[topic] = value
        self._unsorted.append(topic)
        return value

    def forget(self, topic_filter: str) -> None:
        """Drops every topic under the levels that come before the filter's first wildcard."""
        stem = _LITERAL_START.findall(topic_filter)[0]
        if not stem or len(self._unsorted) > _MANY:
            self.clear()
            return
        self._sort()
        if stem != topic_filter:
            stem = stem[:-1]
            self._drop(stem + "/", stem + "0")  # "0" is the character after "/".
        self._drop(stem, stem + "\0")

    def clear(self) -> None:
        self._values.clear()
        self._sorted.clear()
        self._unsorted.clear()
        self._spent = 0

    def _sort(self) -> None:
        if len(self._unsorted) <= _FEW:
            for topic in self._unsorted:
                insort(self._sorted, topic)
        else:
            self._sorted += self._unsorted
            self._sorted.sort()
        self._unsorted.clear()

    def _drop(self, lowest: str, above: str) -> None:
        span = slice(bisect_left(self._sorted, lowest), bisect_left(self._sorted, above))
        if span.stop - span.start > _MANY:
            self.clear()
            return
        for topic in self._sorted[span]:
            del self._values[topic]
        del self._sorted[span]
