"""A `Survey` is fed messages, and groups their topics into filters. Its memory is bounded."""

from collections.abc import Iterator

from veilmq.discovery.fields import fields_of, fold_keys, records_in
from veilmq.discovery.kinds import kind_of_field
from veilmq.discovery.payloads import BARE, EMPTY, PayloadReader
from veilmq.discovery.products import recognise
from veilmq.discovery.result import Group
from veilmq.discovery.shapes import is_variable_level
from veilmq.discovery.tree import ANY, REST, Node, Room, alike
from veilmq.discovery.words import lists_people
from veilmq.policy.payloads.formats import JSON

MAX_NODES = 100_000
"""The levels and keys that are told apart. A node takes about 700 bytes."""
MAX_TOPICS = 2_000_000
"""The topics that are counted. Only a hash of each is kept."""
MAX_LEVELS = 16


class Survey:
    def __init__(self) -> None:
        self.messages = self.retained = 0
        self.is_full = False
        """Whether new levels and keys are no longer told apart."""
        self._seen: set[int] = set()
        self._roots: dict[str | None, Node] = {}
        """A tree of topics for each product, and one for all other topics."""
        self._room = Room(MAX_NODES)
        self._payloads = PayloadReader(self._room)

    @property
    def topics(self) -> int:
        return len(self._seen)

    def add(self, topic: str, payload: bytes, retained: bool = False) -> None:
        if self._room.nodes <= 0 and not self.is_full:
            self._fold()
            self._room.nodes = MAX_NODES - sum(root.size() for root in self._roots.values())
            self.is_full = self._room.nodes < MAX_NODES // 4  # Folding again and again would free too little.
        leaf = self._leaf_for(topic)
        self.messages += 1
        self.retained += retained
        leaf.messages += 1
        if hash(topic) not in self._seen and len(self._seen) < MAX_TOPICS:
            self._seen.add(hash(topic))
            leaf.topics += 1
        self._payloads.read(topic, payload, leaf)

    def groups(self) -> list[Group]:
        self._fold()
        found = (group for product, root in self._roots.items() for group in _groups(root, [], product))
        return sorted(found, key=lambda group: group.filter)

    def _leaf_for(self, topic: str) -> Node:
        product, masked = recognise(topic)
        node = self._roots.get(product) or self._roots.setdefault(product, Node())
        for depth, level in enumerate(masked.split("/", MAX_LEVELS)):
            name = level if level in node.children or not is_variable_level(level) else ANY
            is_new = name not in node.children and not (node.varies and ANY in node.children)
            if depth == MAX_LEVELS or (is_new and self._room.nodes <= 0):
                return self._room.child(node, REST)
            node = self._room.child(node, name)
        return node

    def _fold(self) -> None:
        for product, root in self._roots.items():
            _fold_levels(root, [], is_known=product is not None)


def _fold_levels(node: Node, levels: list[str], *, is_known: bool) -> None:
    if not is_known:
        node.fold(_variable_levels(node, levels))
    for payload in node.payloads.values():
        fold_keys(payload, levels[-1])
    for name, child in node.children.items():
        _fold_levels(child, [*levels, name], is_known=is_known)


def _variable_levels(node: Node, levels: list[str]) -> list[str]:
    """Returns the children that their siblings, or the level above, show to be names or ids."""
    names = [name for name in node.uncommon() if not kind_of_field(name, "", {"number"})]
    if not any(levels):  # First levels mostly name applications, so they have to be nearly the same below.
        return alike(node, [name for name in names if list(node.children[name].children) != [ANY]], 0.8)
    if lists_people(levels[-1]):
        return names
    # Below an id, a topic with a bare value is one of the device's readings, as in `car/7/oil`.
    if ANY in levels:
        names = [
            name for name in names if node.children[name].children or BARE not in node.children[name].payloads
        ]
    bare = [name for name in names if not any(node.children[name].names())]
    return names if ANY in node.children or len(bare) > 1 or alike(node, names, 0.3) else []


def _groups(node: Node, levels: list[str], product: str | None) -> Iterator[Group]:
    if node.messages:
        # An empty message only clears a retained one, so it says nothing of the format.
        form = max(node.payloads, key=lambda one: (one != EMPTY, node.payloads[one].messages))
        fields = (field for one, root in node.payloads.items() for field in fields_of(root, one, levels))
        records = records_in(node.payloads[JSON]) if form == JSON else None
        yield Group(
            "/".join(levels), node.topics, node.messages, form, tuple(dict.fromkeys(fields)), product, records
        )
    for name, child in node.children.items():
        yield from _groups(child, [*levels, name], product)
