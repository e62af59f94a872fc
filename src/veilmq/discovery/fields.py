"""This module turns a tree of keys into fields. Keys that turn out to be values are left out."""

import re
from collections.abc import Iterator

from veilmq.discovery.kinds import kind_of_field, may_be_measured_on_a_body
from veilmq.discovery.result import MAP, Field
from veilmq.discovery.shapes import Kind
from veilmq.discovery.tree import ANY, Node, alike
from veilmq.discovery.words import lists_people, words_of
from veilmq.errors import Refusal
from veilmq.policy.payloads.fields import WHOLE, check_field, written_field
from veilmq.policy.payloads.formats import SPARKPLUG

_CONTAINERS = {"object", "array"}
_COMPONENT = re.compile(r"[a-z]+\d?:\d+|(?:BM[EP]|[AS]HT|DHT|HTU|AM|DS|SI|SCD|INA)\d[\dA-Z]+(?:-\d)?")
"""Shelly's components and Tasmota's sensor chips resemble their siblings, but name nobody."""


def fold_keys(node: Node, key: str = "") -> None:
    """Hides the keys that their siblings or their holder show to be names or ids."""
    unclear = [name for name in node.uncommon() if not kind_of_field(name, key, {"string"})]
    variable = node.children.get(ANY)
    is_directory = "array" not in node.types and _is_index(key)
    # Numbers under `pulse`, with keys that mean nothing else, are likely one for each person.
    is_per_person = len(unclear) == len(node.children) > 1 and kind_of_field(key, "", {"number"})
    if is_directory or is_per_person or (variable and variable.kinds & {Kind.NAME, Kind.EMAIL}):
        node.fold(unclear)
    else:
        node.fold(alike(node, [name for name in unclear if not _COMPONENT.fullmatch(name)], 0.6))
    if lists_people(key) and ANY in node.children and not node.children[ANY].kinds:
        node.children[ANY].kinds.add(Kind.NAME)
    for name, child in node.children.items():
        fold_keys(child, name)


def _is_index(key: str) -> bool:
    """Whether the key is like `residents` or `by_user`."""
    is_plural = key.lower().endswith(("s", "people", "staff"))
    return (is_plural and lists_people(key)) or words_of(key)[-2:-1] in (("by",), ("per",))


def fields_of(root: Node, form: str, levels: list[str]) -> Iterator[Field]:
    """`levels` are the topic's, since its last one names a bare value."""
    *_, holder, last = ["", "", *(level for level in levels if level not in "+#")]
    for steps, field_type, kind in _walk(root, (), last, holder):
        yield Field(_path(steps, form), field_type, kind)


def records_in(root: Node, steps: tuple[str, ...] = ()) -> str | None:
    """Returns the path of the first array whose records have a hardware id."""
    named = {name: child for name, child in root.children.items() if name != ANY}
    if "array" in root.types and any(
        Kind.HARDWARE_ID in _kinds(one, name, "") for name, one in named.items()
    ):
        return _path(steps, "")
    return next(filter(None, (records_in(child, (*steps, name)) for name, child in named.items())), None)


def _walk(
    node: Node, steps: tuple[str, ...], key: str, holder: str
) -> Iterator[tuple[tuple[str, ...], str, Kind | None]]:
    plain = node.types - _CONTAINERS
    if plain or (steps and not node.children):
        shown = {"array"} if "array" in node.types else plain or node.types or {"null"}
        yield steps, "|".join(sorted(shown)), min(_kinds(node, key, holder), default=None)
    _mark_measurements(node, key)
    for name, child in sorted(node.children.items()):
        if name == ANY or not _can_be_named((*steps, name)):
            kinds = child.kinds | {kind for *_, kind in _walk(child, (), key, holder) if kind}
            yield from ((steps, MAP, kind) for kind in sorted(kinds))
            if not kinds:
                yield steps, MAP, None
        else:
            yield from _walk(child, (*steps, name), name, key)


def _mark_measurements(node: Node, key: str) -> None:
    """Beside two health values, a number with an unknown name is taken for a third."""
    numbers = {name: child for name, child in node.children.items() if child.types == {"number"}}
    named = {name: kind_of_field(name, key, {"number"}) for name in numbers}
    if list(named.values()).count(Kind.HEALTH) > 1:
        for name, child in numbers.items():
            if not named[name] and may_be_measured_on_a_body(name):
                child.kinds.add(Kind.HEALTH)


def _kinds(node: Node, key: str, holder: str) -> set[Kind]:
    """What the values look like counts for more than what the key says."""
    named = kind_of_field(key, holder, node.types)
    return node.kinds or ({named} if named else set())


def _can_be_named(steps: tuple[str, ...]) -> bool:
    try:
        return bool(check_field(".".join(steps)))
    except Refusal:
        return False


def _path(steps: tuple[str, ...], form: str) -> str:
    return ("/".join(steps) if form == SPARKPLUG else written_field(".".join(steps))) or WHOLE
