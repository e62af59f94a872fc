"""`PayloadReader` notes a payload's format, keys and types in a tree, and lets go of its values."""

import re
from collections.abc import Generator
from typing import Any

from msgspec import Raw

from veilmq.discovery.shapes import Kind, is_variable_key, kind_of_text
from veilmq.discovery.tree import ANY, Node, Room
from veilmq.discovery.words import has_given_name
from veilmq.policy.payloads.document import MAX_PAYLOAD
from veilmq.policy.payloads.formats import JSON, SPARKPLUG
from veilmq.policy.payloads.json_reading import decoded
from veilmq.policy.sparkplug import messages
from veilmq.policy.sparkplug.topics import Address, address_of

BARE, BINARY, EMPTY, OVERSIZED = "bare", "binary", "empty", "oversized"
MAX_DEPTH = 12
MAX_ALIASES = 100_000
MAX_METRIC_NAME = 256

_NUMBER = re.compile(r"[-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?|nan", re.IGNORECASE)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_TYPES = {str: "string", int: "number", float: "number", Raw: "number", bool: "boolean", bytes: "bytes"}


class PayloadReader:
    def __init__(self, room: Room) -> None:
        self._room = room
        self._aliases: dict[int, str] = {}
        """The names that Sparkplug births gave, by the hash of the edge node, device and alias."""

    def read(self, topic: str, payload: bytes, leaf: Node) -> None:
        address = address_of(topic)
        if address and payload and (message := messages.read_payload(payload)) is not None:
            self._read_metrics(address, message, self._root(leaf, SPARKPLUG))
        else:
            form, value = _parse(payload)
            self._note(self._root(leaf, form), value, MAX_DEPTH)

    def _root(self, leaf: Node, form: str) -> Node:
        if form not in leaf.payloads:
            self._room.nodes -= 1
            leaf.payloads[form] = Node()
        leaf.payloads[form].messages += 1
        return leaf.payloads[form]

    def _note(self, node: Node, value: Any, depth: int) -> None:
        """An array adds no step to a path, as in a view."""
        if type(value) is dict:
            node.types.add("object")
            for key, member in value.items() if depth else ():
                steps = _steps(key)[:depth]
                self._note(self._below(node, steps), member, depth - len(steps))
        elif type(value) is list:
            node.types.add("array")
            for member in value if depth else ():
                self._note(node, member, depth - 1)
        elif value is not None:
            node.types.add(_TYPES[type(value)])
            if type(value) is str and (kind := kind_of_text(value)):
                node.kinds.add(kind)

    def _below(self, node: Node, steps: list[str]) -> Node:
        for step in filter(None, steps):
            if step in node.children:
                node = node.children[step]
            elif is_variable_key(step) or self._room.nodes <= 0:
                if self._room.nodes <= 0 and ANY not in node.children:
                    return node
                node = self._room.child(node, ANY)
                if kind := kind_of_text(step) or (Kind.NAME if has_given_name(step[:64]) else None):
                    node.kinds.add(kind)
            else:
                node = self._room.child(node, step)
        return node

    def _read_metrics(self, address: Address, message: Any, root: Node) -> None:
        for metric in message.metrics:
            name = messages.text_of(metric.name[:MAX_METRIC_NAME])
            if metric.HasField("alias"):
                alias = hash((address.group, address.node, address.device, metric.alias))
                if name and (len(self._aliases) < MAX_ALIASES or alias in self._aliases):
                    self._aliases[alias] = name
                name = name or self._aliases.get(alias, "")
            for member, path in messages.with_members(metric, name) if name else ():
                node, which = self._below(root, path.split("/")[:MAX_DEPTH]), member.WhichOneof("value")
                if which == "dataset_value":
                    for column in member.dataset_value.columns:
                        self._below(node, [messages.text_of(column)]).types.add("array")
                elif which == "string_value":
                    self._note(node, messages.text_of(member.string_value), 0)
                elif which and which != "template_value":
                    self._note(node, getattr(member, which), 0)


def _steps(key: str) -> list[str]:
    """A key with dots counts as that path, as in a view. An email address must not fall apart so."""
    return key.split(".") if "." in key and not is_variable_key(key) else [key]


def _parse(payload: bytes) -> tuple[str, Any]:
    """Reads a payload as leniently as a view does."""
    if not payload or len(payload) > MAX_PAYLOAD:
        return OVERSIZED if payload else EMPTY, None
    content = payload.removeprefix(b"\xef\xbb\xbf").rstrip(b"\0 \t\r\n").lstrip()
    try:
        if content.startswith((b"{", b"[")):
            return JSON, _finished(decoded(content))
        text = content.decode().strip('"')
    except (ValueError, RecursionError):
        return BINARY, None
    if not text or _CONTROL.search(text):
        return BINARY, None
    if text.lower() in ("true", "false"):
        return BARE, True
    return BARE, 0 if _NUMBER.fullmatch(text) else text


def _finished(work: Generator[int, None, Any]) -> Any:
    try:
        while True:
            next(work)
    except StopIteration as done:
        return done.value
