"""What a survey has found, as `--json` prints it and the store keeps it."""

from collections.abc import Iterable

from msgspec import Struct, json

from veilmq.discovery.shapes import Kind

VERSION = 1
MAX_STORED_SIZE = 256 << 10
MAP = "map"
"""The type of an object whose keys are values. Nothing below it is listed, since no view could name it."""


class Field(Struct, frozen=True, forbid_unknown_fields=True):
    path: str
    type: str
    looks_like: Kind | None


class Group(Struct, frozen=True, forbid_unknown_fields=True):
    filter: str
    topics: int
    messages: int
    format: str
    fields: tuple[Field, ...]
    product: str | None = None
    records: str | None = None
    """The path of the array whose records each name a device, if there is one."""


class StoredResult(Struct, frozen=True):
    version: int
    at: str | None
    """When the server received it."""
    source: str
    seconds: int
    groups: tuple[Group, ...]
    omitted: int
    """The groups that did not fit."""


def fitting(groups: Iterable[Group]) -> list[Group]:
    """Returns the groups that the store has room for, with a preference for those that look personal."""
    kept, room = [], MAX_STORED_SIZE - len("[]")
    for group in sorted(groups, key=lambda one: not any(field.looks_like for field in one.fields)):
        if (size := len(json.encode(group)) + len(",")) <= room:
            kept.append(group)
            room -= size
    return sorted(kept, key=lambda one: one.filter)
