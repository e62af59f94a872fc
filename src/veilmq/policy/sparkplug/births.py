"""`Births` remembers what data messages leave out: the name behind each alias, and each integer's type."""

from collections import OrderedDict
from itertools import islice
from typing import Any, Final

from veilmq.policy.sparkplug.messages import BITS, INTEGERS, MAX_METRICS, read_payload, text_of, with_members
from veilmq.policy.sparkplug.topics import Address

MAX_BYTES: Final = 128 << 20
"""Beyond this, the edge nodes that have been silent longest are forgotten."""
_OVERHEAD: Final = 128
_NOTED_TYPES: Final = BITS.keys() - {3, 4}
"""An integer of no known type is read as an Int32 or an Int64, so those need no note."""

Aliases = tuple[tuple[int, str], ...]
"""Pairs of an alias and its metric's name. No alias is negative, so such a number is minus a data type."""


def types_in(aliases: Aliases) -> dict[str, int]:
    return {path: -number for number, path in aliases if number < 0}


class _Birth:
    def __init__(self, address: Address, payload: bytes) -> None:
        self.names: dict[int, str] = {}
        self.types: dict[str, int] = {}
        message, ambiguous, room = read_payload(payload), [], MAX_METRICS
        for metric in message.metrics if message is not None else ():
            name = text_of(metric.name)
            if name and metric.HasField("alias") and self.names.setdefault(metric.alias, name) != name:
                ambiguous.append(metric.alias)
            for part, path in islice(with_members(metric, name), room):
                room -= 1
                if part.datatype in _NOTED_TYPES:
                    self.types[path] = part.datatype
        for alias in ambiguous:
            self.names.pop(alias, None)
        texts = address.birth_topic(), *self.names.values(), *self.types
        self.size = sum(map(len, texts)) + _OVERHEAD * len(texts)

    def explain(self, message: Any) -> Aliases:
        found: dict[tuple[int, str], None] = {}
        room = MAX_METRICS if self.types else 0
        for metric in message.metrics:
            name = text_of(metric.name)
            if not name and metric.HasField("alias") and (name := self.names.get(metric.alias, "")):
                found[metric.alias, name] = None
            for part, path in islice(with_members(metric, name), room):
                room -= 1
                if path in self.types and not part.datatype and part.WhichOneof("value") in INTEGERS:
                    found[-self.types[path], path] = None
        return tuple(found)


class Births:
    def __init__(self, max_bytes: int = MAX_BYTES) -> None:
        self._nodes: OrderedDict[tuple[str, str], dict[str | None, _Birth]] = OrderedDict()
        """By edge node and device. The edge node's own birth is under None."""
        self._room = max_bytes

    def learn(self, address: Address, payload: bytes) -> None:
        """Any birth ends the aliases before it, even one that cannot be read."""
        key = address.group, address.node
        if address.device is None:
            self._forget(key)
        node = self._nodes.setdefault(key, {})
        self._nodes.move_to_end(key)
        if earlier := node.get(address.device):
            self._room += earlier.size
        birth = node[address.device] = _Birth(address, payload)
        self._room -= birth.size
        while self._room < 0:
            self._forget(next(iter(self._nodes)))

    def explain(self, address: Address, message: Any) -> Aliases:
        """Returns what the latest birth says about the metrics of this message."""
        key = address.group, address.node
        birth = self._nodes.get(key, {}).get(address.device)
        if birth is None:
            return ()
        self._nodes.move_to_end(key)
        return birth.explain(message)

    def _forget(self, key: tuple[str, str]) -> None:
        self._room += sum(birth.size for birth in self._nodes.pop(key, {}).values())
