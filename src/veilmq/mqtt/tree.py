"""An index of values by topic filter."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Final, Generic, TypeVar

from veilmq.mqtt.topics import levels_of

V = TypeVar("V")

_WIDE: Final = 1000


class _Node(Generic[V]):
    __slots__ = ("children", "is_system", "order", "value")

    def __init__(self, name: str = "") -> None:
        self.is_system = name.startswith("$")
        self.children: dict[str, _Node[V]] = {}
        self.order: list[_Node[V]] | None = None
        """A wide node's children, and some former ones. It only grows, so a walk need not copy it."""
        self.value: V | None = None

    def is_empty(self) -> bool:
        return self.value is None and not self.children

    def copy(self) -> "_Node[V]":
        node: _Node[V] = _Node()
        node.is_system, node.children, node.value = self.is_system, self.children.copy(), self.value
        return node

    def add(self, name: str) -> "_Node[V]":
        child: _Node[V] = _Node(name)
        self.children[name] = child
        if self.order is not None:
            self.order.append(child)
        elif len(self.children) > _WIDE:
            self.order = list(self.children.values())
        return child

    def remove(self, name: str) -> None:
        del self.children[name]
        if self.order is not None and len(self.order) > 2 * len(self.children):
            self.order = list(self.children.values()) if len(self.children) > _WIDE else None

    def present_children(self) -> Iterator["_Node[V]"]:
        if self.order is None:
            return iter(list(self.children.values()))
        return islice(self.order, len(self.order))


class FilterTree(Generic[V]):
    """A trie of topic filters. A search visits only the branches that can match."""

    def __init__(self) -> None:
        self._root: _Node[V] = _Node()
        self._values: dict[str, V] = {}
        self._copies: set[_Node[V]] | None = None
        """In a tree that has borrowed its nodes, those that it has copied since."""

    def borrow(self, other: "FilterTree[V]") -> None:
        """Takes the other tree's content. A node is copied only when it changes, and `walk` may miss that."""
        self._root, self._values = other._root.copy(), other._values.copy()
        self._copies = set()

    def __len__(self) -> int:
        return len(self._values)

    def get(self, topic_filter: str) -> V | None:
        return self._values.get(topic_filter)

    def values(self) -> list[V]:
        return list(self._values.values())

    def put(self, topic_filter: str, value: V) -> None:
        self._copy_path(topic_filter)
        node = self._root
        for level in topic_filter.split("/"):
            child = node.children.get(level)
            node = node.add(level) if child is None else child
        node.value = self._values[topic_filter] = value

    def remove(self, topic_filter: str) -> None:
        if self._values.pop(topic_filter, None) is None:
            return
        self._copy_path(topic_filter)
        levels = topic_filter.split("/")
        path = [self._root]
        for level in levels:
            path.append(path[-1].children[level])
        path[-1].value = None
        while levels and path.pop().is_empty():
            path[-1].remove(levels.pop())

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

    def _copy_path(self, topic_filter: str) -> None:
        node, copies = self._root, self._copies
        if copies is None:
            return
        for level in topic_filter.split("/"):
            child = node.children.get(level)
            if child is None:
                return
            if child not in copies:
                child = node.children[level] = child.copy()
                copies.add(child)
            node = child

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
    unvisited = [iter([root])]
    past_the_end = "#" if levels[-1] == "#" else None
    while unvisited:
        node, depth = next(unvisited[-1], None), len(unvisited) - 1
        if node is None:
            unvisited.pop()
            continue
        level = levels[depth] if depth < len(levels) else past_the_end
        if depth == 1 and node.is_system and levels[0] in ("+", "#"):  # [MQTT-4.7.2-1]
            yield None
            continue
        yield node.value if level in (None, "#") else None
        if level is None or not node.children:
            continue
        if level in ("+", "#"):
            unvisited.append(node.present_children())
        elif level in node.children:
            unvisited.append(iter([node.children[level]]))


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
