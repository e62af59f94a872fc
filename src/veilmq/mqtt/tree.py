"""An index of values by topic filter."""

from collections.abc import Iterable, Iterator
from typing import Generic, TypeVar

from veilmq.mqtt.topics import levels_of

V = TypeVar("V")


class _Node(Generic[V]):
    __slots__ = ("children", "value")

    def __init__(self) -> None:
        self.children: dict[str, _Node[V]] = {}
        self.value: V | None = None

    def is_empty(self) -> bool:
        return self.value is None and not self.children


class FilterTree(Generic[V]):
    """A search costs time for the branches that can match, however many others there are."""

    def __init__(self) -> None:
        self._root: _Node[V] = _Node()
        self._values: dict[str, V] = {}

    def __len__(self) -> int:
        return len(self._values)

    def get(self, topic_filter: str) -> V | None:
        return self._values.get(topic_filter)

    def values(self) -> list[V]:
        return list(self._values.values())

    def put(self, topic_filter: str, value: V) -> None:
        node = self._root
        for level in topic_filter.split("/"):
            child = node.children.get(level)
            if child is None:
                child = node.children[level] = _Node()
            node = child
        node.value = self._values[topic_filter] = value

    def remove(self, topic_filter: str) -> None:
        if self._values.pop(topic_filter, None) is None:
            return
        levels = topic_filter.split("/")
        path = [self._root]
        for level in levels:
            path.append(path[-1].children[level])
        path[-1].value = None
        while levels and path.pop().is_empty():
            del path[-1].children[levels.pop()]

    def containing(self, topic_filter: str) -> list[V]:
        """The values whose filters match every topic of `topic_filter`, the shallowest first."""
        found: list[_Node[V]] = []
        nodes = [self._root]
        wildcards_match = topic_filter[0] != "$"
        for level in levels_of(topic_filter):
            deeper = []
            for node in nodes:
                children = node.children
                if wildcards_match:
                    if "#" in children:
                        found.append(children["#"])
                    if "+" in children and level != "#":
                        deeper.append(children["+"])
                if level in children and level != "+" and level != "#":
                    deeper.append(children[level])
            nodes, wildcards_match = deeper, True
            if not nodes:
                break
        for node in nodes:
            if "#" in node.children:
                found.append(node.children["#"])
            found.append(node)
        return [node.value for node in found if node.value is not None]

    def overlapping(self, topic_filter: str) -> Iterator[V]:
        """The values whose filters may share a topic with `topic_filter`."""
        return (node.value for node in self._overlapping(topic_filter) if node.value is not None)

    def walk(self, topic_filter: str) -> Iterator[V | None]:
        """The values whose topics match, with None for each other step. The tree may change in between."""
        return _walk(self._root, levels_of(topic_filter))

    def _overlapping(self, topic_filter: str) -> Iterator[_Node[V]]:
        nodes = [self._root]
        for depth, level in enumerate(levels_of(topic_filter)):
            if level == "#":
                while nodes:
                    yield from nodes
                    nodes = [child for node in nodes for child in node.children.values()]
                return
            deeper = []
            for node in nodes:
                for name in _names_meeting(level, node.children, at_root=depth == 0):
                    if name == "#":
                        yield node.children[name]
                    else:
                        deeper.append(node.children[name])
            nodes = deeper
        for node in nodes:
            yield node
            if "#" in node.children:
                yield node.children["#"]


def _walk(root: _Node[V], levels: list[str]) -> Iterator[V | None]:
    unvisited = [[root]]
    while unvisited:
        if not unvisited[-1]:
            unvisited.pop()
            continue
        node, depth = unvisited[-1].pop(), len(unvisited) - 1
        level = levels[depth] if depth < len(levels) else "#" if levels[-1] == "#" else None
        yield node.value if level in (None, "#") else None
        children = node.children
        if level is None or not children:
            continue
        if level not in ("+", "#"):
            unvisited.append([children[level]] if level in children else [])
        elif depth:
            unvisited.append(list(reversed(children.values())))
        else:
            unvisited.append([one for name, one in reversed(children.items()) if not name.startswith("$")])


def _names_meeting(level: str, children: dict[str, _Node[V]], *, at_root: bool) -> list[str]:
    """A wildcard in the first level never matches a name that starts with `$`."""
    if level == "+":
        return [name for name in children if not (at_root and name.startswith("$"))]
    candidates = (level,) if at_root and level.startswith("$") else (level, "+", "#")
    return [name for name in candidates if name in children]


def index_of(filters: Iterable[str]) -> FilterTree[str]:
    """A tree whose values are the filters themselves."""
    tree: FilterTree[str] = FilterTree()
    for one in filters:
        tree.put(one, one)
    return tree
