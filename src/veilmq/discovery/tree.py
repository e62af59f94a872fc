"""A `Node` is a topic level or a payload's key, with what was seen there. It never holds a value."""

from collections.abc import Iterable, Iterator

from veilmq.discovery.shapes import Kind
from veilmq.discovery.words import is_common

ANY = "+"
"""The name of the child that stands for all variable levels or keys."""
REST = "#"
MAX_CHILDREN = 200
"""With more children than this, their names are taken for values."""


class Node:
    __slots__ = "children", "kinds", "messages", "payloads", "topics", "types", "varies"

    def __init__(self) -> None:
        self.children: dict[str, Node] = {}
        self.varies = False
        """Whether each further child counts as variable, unless it has a common name."""
        self.topics = self.messages = 0
        self.payloads: dict[str, Node] = {}
        """For a topic, the tree of its payloads' keys, by format."""
        self.types: set[str] = set()
        self.kinds: set[Kind] = set()

    def uncommon(self) -> list[str]:
        """The children that might be named after somebody or something."""
        return [name for name in self.children if name not in (ANY, REST) and not is_common(name)]

    def fold(self, names: Iterable[str]) -> None:
        """Merges these children into the variable one, and forgets their names."""
        for name in names:
            self.children.setdefault(ANY, Node()).absorb(self.children.pop(name))

    def absorb(self, other: "Node") -> None:
        self.topics += other.topics
        self.messages += other.messages
        self.types |= other.types
        self.kinds |= other.kinds
        self.varies |= other.varies
        for own, others in (self.children, other.children), (self.payloads, other.payloads):
            for name, node in others.items():
                if own.setdefault(name, node) is not node:
                    own[name].absorb(node)
        self.limit_children()

    def limit_children(self) -> None:
        if len(self.children) > MAX_CHILDREN:
            self.varies = True
            self.fold(self.uncommon())
            self.fold([name for name in list(self.children)[MAX_CHILDREN // 2 :] if name not in (ANY, REST)])

    def names(self) -> Iterator[str]:
        """Yields the name of each level and key below this node."""
        for name, child in self.children.items():
            yield name
            yield from child.names()
        for payload in self.payloads.values():
            yield from payload.names()

    def size(self) -> int:
        return 1 + sum(node.size() for node in (*self.children.values(), *self.payloads.values()))


class Room:
    """The number of nodes that may still be added to all trees together."""

    def __init__(self, nodes: int) -> None:
        self.nodes = nodes

    def child(self, parent: Node, name: str) -> Node:
        """Finds or adds a child. A parent with many children gives the variable one instead."""
        if name not in parent.children and name != REST and parent.varies and not is_common(name):
            name = ANY
        if name not in parent.children:
            self.nodes -= 1
            parent.children[name] = Node()
            parent.limit_children()
        return parent.children.get(name) or parent.children[ANY]


def alike(parent: Node, names: list[str], least: float) -> list[str]:
    """Returns the children that share at least this part of what lies below them with a sibling."""
    below = {
        name: set(parent.children[name].names()) - {ANY} for name in {*names, ANY} & parent.children.keys()
    }

    def resemble(one: str, other: str) -> bool:
        shared = len(below[one] & below[other])
        return one != other and shared > 0 and shared >= least * max(len(below[one]), len(below[other]))

    return [name for name in names if any(resemble(name, other) for other in below)]
