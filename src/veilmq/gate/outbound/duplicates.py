"""Gives an MQTT 3 client one copy of a message, where the broker sends one for each subscription.

Mosquitto merges them itself for such a client, but the gate speaks MQTT 5 to it. Twins are copies that look
alike. They are counted for each subscription, and the client gets as many as the subscription with the most,
so two messages with the same content are never taken for one.
"""

from collections import OrderedDict
from typing import Final

from veilmq.gate.outbound.delivery import Delivery, Provisional
from veilmq.policy.wire.stamp_text import write_stamp

MAX_OPEN: Final = 2048
"""Messages whose twins are awaited. One that is forgotten may come twice."""
MAX_FATES: Final = 1024
MAX_PAIRS: Final = 1024
MAX_LESSER: Final = 32
DUPLICATE_SECONDS: Final = 0.5
"""How long a copy waits for one at a higher QoS, until the broker has shown whether it sends both."""

_Likeness = tuple[int, int, int]
_Pair = tuple[int, int, int]
"""A subscription, one with a higher QoS, and the QoS of the first one's copy."""


class _Count:
    """The copies that have come of messages that look alike."""

    def __init__(self, levels: dict[int, int]) -> None:
        self.levels = levels
        self.copies = dict.fromkeys(levels, 0)
        self.passed = 0
        self.lesser: list[tuple[_Pair, Provisional]] = []
        """Those that were passed on although a better one may follow."""


class DuplicateFilter:
    def __init__(self) -> None:
        self._open: OrderedDict[_Likeness, _Count] = OrderedDict()
        self._fates: OrderedDict[int, tuple[_Likeness, list[int]]] = OrderedDict()
        """What the latest packet ids were judged for. A resend must not be counted again."""
        self._both_come: set[_Pair] = set()
        self._awaited_until: dict[_Pair, float] = {}

    def is_awaiting(self) -> bool:
        return bool(self._open)

    def sort(self, delivery: Delivery, levels: dict[int, int], now: float) -> None:
        """Makes the copy name all matching subscriptions, or none. `levels` has the QoS of each."""
        message = delivery.message
        stamp = write_stamp(message.stamp) if message.stamp else ""
        likeness = hash(message.topic), hash(message.payload), hash(stamp)
        fate = self._fates.pop(delivery.packet_id, None)
        if delivery.dup and fate is not None and fate[0] == likeness:
            named = fate[1]
        else:
            named = self._count(delivery, likeness, levels, now)
        delivery.identifiers = named
        if delivery.qos:
            self._fates[delivery.packet_id] = likeness, named
            if len(self._fates) > MAX_FATES:
                self._fates.popitem(last=False)

    def _count(
        self, delivery: Delivery, likeness: _Likeness, levels: dict[int, int], now: float
    ) -> list[int]:
        own, count = delivery.identifiers[0], self._open.pop(likeness, None)
        if count is not None and own in count.copies and max(count.copies.values()) > count.passed:
            named = list(dict.fromkeys([*count.levels, *levels]))  # A lesser copy has given way to this one.
        elif own in levels and len(levels) > 1:
            named = list(levels)
            if count is None or count.levels != levels:
                count = _Count(levels)
        else:
            return [own]
        count.copies[own] += 1
        if count.copies[own] <= count.passed:
            passes = self._replaces_lesser(count, own)
        else:
            pair = _better_than(delivery, levels)
            passes = pair is None or pair not in self._both_come or count.copies.get(pair[1]) != count.passed
            if passes:
                count.passed += 1
                if pair is not None and len(count.lesser) < MAX_LESSER:
                    delivery.provisional = provisional = Provisional(named, self._deadline(pair, now))
                    count.lesser.append((pair, provisional))
        if any(copies != count.passed for copies in count.copies.values()):
            self._open[likeness] = count
            if len(self._open) > MAX_OPEN:
                self._open.popitem(last=False)
        return named if passes else []

    def _deadline(self, pair: _Pair, now: float) -> float:
        if len(self._awaited_until) >= MAX_PAIRS:
            self._awaited_until.clear()
            self._both_come.clear()
        return self._awaited_until.setdefault(pair, now + DUPLICATE_SECONDS)

    def _replaces_lesser(self, count: _Count, own: int) -> bool:
        """Whether this copy goes in place of a lesser one that is still waiting."""
        if not count.lesser or count.lesser[0][0][1] != own:
            return False
        pair, provisional = count.lesser.pop(0)
        self._both_come.add(pair)
        if not provisional.started:
            provisional.identifiers.clear()
        return not provisional.started


def _better_than(delivery: Delivery, levels: dict[int, int]) -> _Pair | None:
    """The pair with the subscription that may bring the same message at a higher QoS, if there is one."""
    own = delivery.identifiers[0]
    if own not in levels or delivery.qos < levels[own]:  # Then it has the QoS of its publication.
        return None
    best = max(levels, key=lambda one: levels[one])
    return (own, best, delivery.qos) if levels[best] > delivery.qos else None
