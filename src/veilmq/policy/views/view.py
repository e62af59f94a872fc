"""A view gives a purpose only part of a JSON payload. It withholds a payload that it cannot parse."""

import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import lru_cache
from typing import Any

from msgspec import MsgspecError, Struct, json
from msgspec.structs import replace

from veilmq.errors import quoted, refused
from veilmq.limits import Limits
from veilmq.policy.filters import check_reservable, is_quoted, read_filter, unquoted, written_filter
from veilmq.policy.purposes.paths import check_purpose

MAX_PAYLOAD = 1 << 20
MAX_FIELDS = 256
MAX_FIELD_LENGTH = 256
MAX_PERIOD = 366 * 86_400
DECIMALS = range(-9, 16)
BOM = b"\xef\xbb\xbf"
UNREADABLE_ERRORS = MsgspecError, ValueError, ArithmeticError, RecursionError

_TYPO = re.compile(r"""[ ;|="]|^'|'$""")
_decode = json.Decoder(float_hook=Decimal).decode  # So that a number that is kept is not changed.
_encode = json.Encoder(decimal_format="number").encode

Fields = dict[str, Any]
"""Dotted paths as a tree, case-folded. Whatever is not a dictionary ends a path."""


class View(Struct, frozen=True, omit_defaults=True, cache_hash=True):
    filter: str
    purpose: str
    keep: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    round: tuple[tuple[str, int], ...] = ()
    every: float = 0

    def checked(self, limits: Limits) -> "View":
        check_reservable(self.filter, limits)
        check_purpose(self.purpose)
        fields = [*self.keep, *self.drop, *dict(self.round)]
        if not fields and not self.every:
            raise refused("the view would change nothing: name fields to keep, drop or round, or a period")
        if len(fields) > MAX_FIELDS:
            raise refused(f"a view may name at most {MAX_FIELDS} fields")
        for field in fields:
            _check_field(field)
        if any(decimals not in DECIMALS for _, decimals in self.round):
            raise refused(f"a number can be rounded to {DECIMALS[0]} to {DECIMALS[-1]} decimals")
        if not 0 <= self.every <= MAX_PERIOD:
            raise refused(f"a view's period is from 0 to {MAX_PERIOD} seconds")
        return self

    def read(self) -> "View":
        """Parses a view that a person typed. What looks like a typo is refused, unless it is quoted."""
        return self._with(read_filter, _read_field)

    def written(self) -> "View":
        """The view as a person would have to type it."""
        return self._with(written_filter, _written_field)

    def _with(self, on_filter: Callable[[str], str], on_field: Callable[[str], str]) -> "View":
        return replace(
            self,
            filter=on_filter(self.filter),
            keep=tuple(map(on_field, self.keep)),
            drop=tuple(map(on_field, self.drop)),
            round=tuple((on_field(field), decimals) for field, decimals in self.round),
        )


def _read_field(text: str) -> str:
    if any(_TYPO.search(key) and not is_quoted(key) for key in text.split(".")):
        raise refused(
            f"{quoted(text)} looks like several fields, or has a stray character: name each by itself. "
            'If a key really is spelt so, put it in double quotes, as in owner."first name"'
        )
    return unquoted(text, ".")


def _written_field(field: str) -> str:
    return ".".join(f'"{key}"' if _TYPO.search(key) else key for key in field.split("."))


def _check_field(field: str) -> None:
    """A path that can match nothing would drop nothing, and nobody would notice."""
    if "," in field:
        raise refused(f"{quoted(field)} looks like several fields: name each by itself")
    steps = field.split(".")
    unclear = any(step in ("", "*", "$") or step != step.strip() or "[" in step for step in steps)
    if unclear or len(field) > MAX_FIELD_LENGTH or not field.isprintable():
        raise refused(
            f"{quoted(field)} is no field: write a path such as trips.start.lat, with no index or *"
        )


Step = tuple[Callable[[Any, Any], Any], Any]
"""One pass over a document: a function, and the fields or the number of decimals that it is given."""


class CompiledView:
    """All the views that apply to one purpose on a topic."""

    def __init__(self, views: tuple[View, ...]) -> None:
        self.views = views
        self.every = max(view.every for view in views)
        self.steps: list[Step] = [
            (_kept, _tree((field, True) for field in view.keep)) for view in views if view.keep
        ]
        if dropped := _tree((field, True) for view in views for field in view.drop):
            self.steps.append((_dropped, dropped))
        pairs = ((field.casefold(), decimals) for view in views for field, decimals in view.round)
        rounding = sorted(pairs, key=lambda pair: -pair[1])
        self.steps += [(_rounded_within, _tree([pair])) for pair in dict(rounding).items()]
        self.changes_payload = bool(self.steps)

    def apply(self, payload: bytes) -> bytes | None:
        try:
            return transform(payload.removeprefix(BOM), self.steps) if len(payload) <= MAX_PAYLOAD else None
        except UNREADABLE_ERRORS:
            return None


compile_views = lru_cache(4096)(CompiledView)


def transform(text: bytes, steps: list[Step]) -> bytes:
    """The JSON object or array after these steps. Raises one of `UNREADABLE_ERRORS`."""
    document = _decode(text)
    if not isinstance(document, dict | list):
        raise ValueError("it is no object or array")
    for step, argument in steps:
        document = step(document, argument)
    return _encode(document)


def steps_below(steps: list[Step], key: str) -> list[Step] | None:
    """What the steps for an object do to the object or array under a key. None if they remove it."""
    remaining: list[Step] = []
    for step, fields in steps:
        below = _follow(fields, key)
        if isinstance(below, dict):
            remaining.append((step, below))
        elif (step is _kept and below is None) or (step is _dropped and below is not None):
            return None
        elif step is _rounded_within and below is not None:
            remaining.append((_rounded, below))
    return remaining


def _tree(paths: Iterable[tuple[str, object]]) -> Fields:
    tree: Fields = {}
    # A whole field wins over its parts.
    for path, leaf in sorted(paths, key=lambda pair: -pair[0].count(".")):
        *steps, last = path.casefold().split(".")
        branch = tree
        for step in steps:
            branch = branch.setdefault(step, {})
        branch[last] = leaf
    return tree


def _follow(fields: Fields, key: str) -> Any:
    """A key with dots counts as that path, as flattened payloads write it."""
    found: Any = fields
    # Folding at most triples a field's length, so the rest of a long key cannot matter.
    for step in key[: 4 * MAX_FIELD_LENGTH].casefold().split("."):
        if not isinstance(found, dict):
            break
        found = found.get(step)
    return found


def _kept(value: Any, fields: Fields) -> Any:
    if isinstance(value, list):
        return [_kept(item, fields) for item in value if isinstance(item, dict | list)]
    kept = {}
    for key, item in value.items():
        below = _follow(fields, key)
        if below is True:
            kept[key] = item
        elif below and isinstance(item, dict | list):
            kept[key] = _kept(item, below)
    return kept


def _dropped(value: Any, fields: Fields) -> Any:
    return _changed(value, fields, None)


def _rounded_within(value: Any, fields: Fields) -> Any:
    return _changed(value, fields, _rounded)


def _changed(value: Any, fields: Fields, change: Callable[[Any, int], Any] | None) -> Any:
    """With no `change`, the fields are dropped."""
    if isinstance(value, list):
        return [_changed(item, fields, change) for item in value]
    if value is None:
        return None
    if not isinstance(value, dict):
        raise ValueError("the field may be hidden in this text or number")
    changed = {}
    for key, item in value.items():
        below = _follow(fields, key)
        if below is None:
            changed[key] = item
        elif isinstance(below, dict):
            changed[key] = _changed(item, below, change)
        elif change:
            changed[key] = change(item, below)
    return changed


def _rounded(value: Any, decimals: int) -> Any:
    if isinstance(value, list):
        return [_rounded(item, decimals) for item in value]
    if isinstance(value, bool) or not isinstance(value, int | Decimal):
        raise ValueError("it is no number")
    if isinstance(value, int):
        return round(value, decimals)
    rounded = round(value, decimals) + 0  # Adding turns -0 into 0, which would tell the side.
    return rounded if decimals > 0 else int(rounded)
