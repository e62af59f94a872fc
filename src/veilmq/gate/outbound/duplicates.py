"""Gives an MQTT 3 client one copy of a message, where the broker sends one for each subscription.

Mosquitto merges them itself for such a client, but the gate speaks MQTT 5 to it. Identical copies are counted
for each subscription, and the client gets as many as the subscription with the most. So two messages with the
same content are never taken for one.
"""

from collections import OrderedDict
from typing import Final

from veilmq.gate.outbound.delivery import Delivery, Provisional
from veilmq.policy.engine import Policy
from veilmq.policy.wire.stamps import write_stamp
from veilmq.sessions.model import Session

MAX_OPEN: Final = 2048
"""The most messages whose duplicates are awaited. One that is forgotten may be delivered twice."""
MAX_RECENT: Final = 1024
MAX_PAIRS: Final = 1024
MAX_LESSER: Final = 32
DUPLICATE_SECONDS: Final = 0.5
"""How long a copy waits for one at a higher QoS, until the broker has shown whether it sends both."""

_Fingerprint = tuple[int, int, int]
_Pair = tuple[int, int, int]
"""A subscription, an overlapping one with a higher QoS, and the QoS of the first one's copy."""


class _Count:
    """Counts the copies of identical messages, for each subscription."""

    def __init__(self, levels: dict[int, int]) -> None:
        self.levels = levels
        self.copies = dict.fromkeys(levels, 0)
        self.passed = 0
        self.lesser: list[tuple[_Pair, Provisional]] = []
        """The copies that were passed on although one at a higher QoS may follow."""


class DuplicateFilter:
    def __init__(self) -> None:
        self._open: OrderedDict[_Fingerprint, _Count] = OrderedDict()
        self._recent: OrderedDict[int, tuple[_Fingerprint, list[int]]] = OrderedDict()
        """The subscriptions that recent packet ids were given, so that a resend is not counted again."""
        self._both_come: set[_Pair] = set()
        self._awaited_until: dict[_Pair, float] = {}

    def is_awaiting(self) -> bool:
        return bool(self._open)

    def merge(self, delivery: Delivery, session: Session, policy: Policy, now: float) -> None:
        """Makes a copy name all matching subscriptions, or none. Skips retained and shared copies."""
        message, subscriptions = delivery.message, session.by_identifier
        via = subscriptions.get(delivery.identifiers[0])
        if len(delivery.identifiers) > 1 or delivery.retain or (via is not None and via.name != via.filter):
            return
        matching = [subscriptions[one] for one in session.matching(message.topic) if one]
        view = None
        if via is not None and (about := policy.attribution(message.topic, message.stamp)).views:
            # Each view has its own copy in any case, and the broker's resends then need no state of ours.
            view = about.compiled_view(via.purpose)
            matching = [one for one in matching if about.compiled_view(one.purpose) is view]
        levels = {one.identifier: one.options.qos for one in matching if one.name == one.filter}
        if not (len(levels) > 1 or self._open or delivery.dup):
            return
        stamp = write_stamp(message.stamp) if message.stamp else ""
        fingerprint = hash(message.topic), hash(message.payload), hash((stamp, view))
        earlier, named = self._recent.pop(delivery.packet_id, (None, []))
        if not delivery.dup or earlier != fingerprint:
            named = self._count(delivery, fingerprint, levels, now)
        delivery.identifiers = named
        if delivery.qos:
            self._recent[delivery.packet_id] = fingerprint, named
            if len(self._recent) > MAX_RECENT:
                self._recent.popitem(last=False)

    def _count(self, delivery: Delivery, key: _Fingerprint, levels: dict[int, int], now: float) -> list[int]:
        own, count = delivery.identifiers[0], self._open.pop(key, None)
        if count is not None and own in count.copies and max(count.copies.values()) > count.passed:
            named = list(dict.fromkeys([*count.levels, *levels]))  # This copy replaces one at a lower QoS.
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
            passes = True
            if pair is not None and pair in self._both_come:
                _, higher, _ = pair
                passes = count.copies.get(higher) != count.passed
            if passes:
                count.passed += 1
                if pair is not None and len(count.lesser) < MAX_LESSER:
                    delivery.provisional = provisional = Provisional(named, self._deadline(pair, now))
                    count.lesser.append((pair, provisional))
        if any(copies != count.passed for copies in count.copies.values()):
            self._open[key] = count
            if len(self._open) > MAX_OPEN:
                self._open.popitem(last=False)
        return named if passes else []

    def _deadline(self, pair: _Pair, now: float) -> float:
        if len(self._awaited_until) >= MAX_PAIRS:
            self._awaited_until.clear()
            self._both_come.clear()
        return self._awaited_until.setdefault(pair, now + DUPLICATE_SECONDS)

    def _replaces_lesser(self, count: _Count, own: int) -> bool:
        """Whether this copy replaces one at a lower QoS that is still waiting."""
        if not count.lesser:
            return False
        pair, provisional = count.lesser[0]
        _, higher, _ = pair
        if higher != own:
            return False
        del count.lesser[0]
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
