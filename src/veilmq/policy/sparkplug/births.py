"""`Births` remembers the metric that each alias stands for, as the latest birth has declared it."""

from collections import OrderedDict
from collections.abc import Iterable
from typing import Final

from veilmq.policy.sparkplug.messages import read_payload
from veilmq.policy.sparkplug.topics import Address

MAX_BYTES: Final = 128 << 20
"""Beyond this, the edge nodes that have been silent longest are forgotten."""
_OVERHEAD: Final = 128

Aliases = tuple[tuple[int, str], ...]


class _Node:
    def __init__(self) -> None:
        self.names: dict[str | None, dict[int, str]] = {}
        """By device and alias. The edge node's own are under None."""
        self.sizes: dict[str | None, int] = {}


class Births:
    def __init__(self, max_bytes: int = MAX_BYTES) -> None:
        self._nodes: OrderedDict[tuple[str, str], _Node] = OrderedDict()
        self._room = max_bytes

    def learn(self, birth: Address, payload: bytes) -> None:
        """Any birth ends the aliases before it, even one that cannot be read."""
        key = birth.group, birth.node
        if birth.device is None:
            self._forget(key)
        node = self._nodes.setdefault(key, _Node())
        self._nodes.move_to_end(key)
        names: dict[int, str] = {}
        ambiguous: list[int] = []
        message = read_payload(payload)
        for metric in message.metrics if message is not None else ():
            if metric.name and metric.HasField("alias"):
                name = metric.name.decode(errors="replace")
                if names.setdefault(metric.alias, name) != name:
                    ambiguous.append(metric.alias)
        for alias in ambiguous:
            names.pop(alias, None)
        size = sum(len(text) + _OVERHEAD for text in (*key, birth.device or "", *names.values()))
        self._room -= size - node.sizes.get(birth.device, 0)
        node.names[birth.device], node.sizes[birth.device] = names, size
        while self._room < 0:
            self._forget(next(iter(self._nodes)))

    def names(self, address: Address, aliases: Iterable[int]) -> Aliases:
        """Returns those of the aliases that are known, each with its metric's name."""
        key = address.group, address.node
        node = self._nodes.get(key)
        if node is None:
            return ()
        self._nodes.move_to_end(key)
        known = node.names.get(address.device, {})
        return tuple([(alias, known[alias]) for alias in dict.fromkeys(aliases) if alias in known])

    def _forget(self, key: tuple[str, str]) -> None:
        if node := self._nodes.pop(key, None):
            self._room += sum(node.sizes.values())
