"""Attributes: the values that describe a member or an event, and the tests that policies make on them."""

import json
import math
import operator
import re
import unicodedata
from collections.abc import Iterable, Mapping
from contextlib import suppress
from fractions import Fraction
from itertools import pairwise
from typing import Any, NamedTuple

from veilmq.crypto.hashing import prefixed
from veilmq.crypto.records import BadRecord, Fields
from veilmq.errors import SettingsError

MAX_ATTRIBUTES = 30
MAX_TEXT_BYTES = 256
MAX_NUMBER = 1 << 53
NAME = r"[^\W\d][\w.:\/-]*"
NUMBER = r"-?(0|[1-9][0-9]*)(\.[0-9]+)?"
KEYWORDS = "and", "or", "not", "in", "true", "false"

Value = str | int | float | bool
Values = dict[str, Value]

_OPPOSITES = {"in": "not in", "<": ">=", ">": "<=", "between": "outside"}
_OPPOSITES |= {second: first for first, second in _OPPOSITES.items()}
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Attribute(NamedTuple):
    """One test, such as `role = "operator"`, a range or a negation. It is issued to all who pass it."""

    name: str
    kind: str
    relation: str
    values: tuple[Any, ...]

    @classmethod
    def equal(cls, name: str, value: Value) -> "Attribute":
        return cls(name, kind_of(value), "in", (value,))

    @property
    def is_plain(self) -> bool:
        return self.relation == "in" and len(self.values) == 1

    @property
    def opposite(self) -> "Attribute":
        return self._replace(relation=_OPPOSITES[self.relation])

    def holds_for(self, values: Mapping[str, Value]) -> bool:
        """Neither it nor its opposite holds for a party that lacks the name, or has another kind of value."""
        value: Any = values.get(self.name)
        if value is None or kind_of(value) != self.kind:
            return False
        if self.relation in _ORDERS:
            return bool(_ORDERS[self.relation](value, self.values[0]))
        if self.relation in ("between", "outside"):
            return bool(self.values[0] <= value <= self.values[1]) == (self.relation == "between")
        return (value in self.values) == (self.relation == "in")

    def implies(self, other: "Attribute") -> bool:
        """Whether whatever passes this test passes the other. It tries each constant and each gap."""
        if (self.name, self.kind) != (other.name, other.kind):
            return False
        trials = sorted({*self.values, *other.values})
        if self.kind == "number":
            trials += [-math.inf, math.inf, *((Fraction(a) + Fraction(b)) / 2 for a, b in pairwise(trials))]
        else:
            trials += [True, False] if self.kind == "boolean" else [trials[-1] + "~"]
        return all(other.holds_for({self.name: one}) for one in trials if self.holds_for({self.name: one}))

    def encoded(self) -> bytes:
        if self.is_plain:
            kind, text = self.kind, self.values[0] if self.kind == "text" else json.dumps(self.values[0])
        else:
            kind = f"{self.kind} {self.relation}"
            text = json.dumps(self.values, ensure_ascii=False, separators=(",", ":"))
        return b"".join(prefixed(part.encode()) for part in (self.name, kind, text))


Conjunction = frozenset[Attribute]


def kind_of(value: Value) -> str:
    if isinstance(value, str):
        return "text"
    return "boolean" if isinstance(value, bool) else "number"


def checked_name(name: object) -> str:
    text = _checked_text(name) if isinstance(name, str) else ""
    if not re.fullmatch(NAME, text) or text.lower() in KEYWORDS:
        raise SettingsError(f"{name!r} cannot be an attribute's name: start with a letter, and use no spaces")
    return text


def checked_value(value: object) -> Value:
    """Checks a value and normalises it, so that equal values are encoded alike."""
    if isinstance(value, str):
        return _checked_text(value)
    if isinstance(value, bool):
        return value
    if not isinstance(value, int | float) or not abs(value) <= MAX_NUMBER or math.isnan(value):
        raise SettingsError(
            "a value is text, true or false, or a number up to 2^53: put a longer one in quotes"
        )
    return int(value) if value == int(value) else value


def checked_values(given: Mapping[str, object]) -> Values:
    if not 1 <= len(given) <= MAX_ATTRIBUTES:
        raise SettingsError(f"give from 1 to {MAX_ATTRIBUTES} attributes, such as role=operator")
    return {checked_name(name): checked_value(value) for name, value in given.items()}


def number_in(text: str) -> float:
    return float(text) if "." in text or len(text) > 20 else int(text)


def parse_values(words: Iterable[str]) -> Values:
    """`clearance=3` is a number and `active=true` a boolean. `zip='"10115"'` is text."""
    values: dict[str, object] = {}
    for word in words:
        name, equals, text = (part.strip() for part in word.partition("="))
        if not equals or not text:
            raise SettingsError(f"write {word!r} as NAME=VALUE")
        if name in values:
            raise SettingsError(
                f"{name} is given twice: for a second set of attributes, grant again with --also"
            )
        if len(text) > 1 and text[0] == text[-1] in "\"'":
            values[name] = text[1:-1]
        elif text.lower() in ("true", "false"):
            values[name] = text.lower() == "true"
        else:
            values[name] = number_in(text) if re.fullmatch(NUMBER, text) else text
    return checked_values(values)


def plain_attributes(values: Values) -> Conjunction:
    return frozenset(Attribute.equal(name, value) for name, value in values.items())


def encode_values(values: Values) -> bytes:
    return b"".join(sorted(attribute.encoded() for attribute in plain_attributes(values)))


def decode_values(data: bytes) -> Values:
    fields, values = Fields(data), dict[str, object]()
    try:
        while not fields.is_empty:
            name, kind, text = fields.text(), fields.text(), fields.text()
            values[name] = text if kind == "text" else json.loads(text[:40])
        return checked_values(values)
    except (ValueError, SettingsError):
        raise BadRecord("its attributes are malformed") from None


def _checked_text(text: str) -> str:
    text = unicodedata.normalize("NFC", text)
    with suppress(UnicodeEncodeError):
        if len(text.encode()) <= MAX_TEXT_BYTES:
            return text
    raise SettingsError(f"a name or a value is UTF-8 text of at most {MAX_TEXT_BYTES} bytes")
