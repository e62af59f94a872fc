"""The policy language: its parser, and its compiler to disjunctive normal form."""

import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import product
from math import prod
from typing import Any, TypeVar

from lark import Lark, Token, Transformer, UnexpectedCharacters, UnexpectedToken, v_args

from veilmq.blind.attributes import (
    MAX_ATTRIBUTES,
    NAME,
    Attribute,
    Conjunction,
    Value,
    checked_name,
    checked_value,
    kind_of,
    number_in,
)
from veilmq.blind.bloom import MAX_RULES
from veilmq.errors import SettingsError

MAX_LENGTH = 32_000
MAX_DEPTH = 32

_GRAMMAR = rf"""
?start: either
?either: both (_OR both)*
?both: factor (_AND factor)*
?factor: _NOT factor -> negation
       | "(" either ")"
       | NAME COMPARISON value -> comparison
       | NAME _IN choice -> membership
       | NAME _NOT _IN choice -> exclusion
choice: "[" value ("," value)* "]" -> listed
      | "(" value ("," value)* ")" -> listed
      | NUMBER ".." NUMBER -> span
?value: TEXT | NUMBER | BOOLEAN

_OR.2: /or(?![\w.:\/-])/i
_AND.2: /and(?![\w.:\/-])/i
_NOT.2: /not(?![\w.:\/-])/i
_IN.2: /in(?![\w.:\/-])/i
BOOLEAN.2: /(true|false)(?!\w)/i
COMPARISON: /[=!<>]=|[=<>]/
NAME: /{NAME}/
NUMBER: /-?[0-9]+(\.[0-9]+)?(?!\w)/
TEXT: /"([^"\\\n]|\\["\\])*"/ | /'([^'\\\n]|\\['\\])*'/
%ignore /\s+/
"""
_WORDS = {
    **dict.fromkeys(
        ("TEXT", "NUMBER", "BOOLEAN"), 'a value ("text" in straight quotes, a number, true or false)'
    ),
    "NAME": "a name",
    "COMPARISON": "a comparison",
    "$END": "the end",
    "DOTDOT": "'..'",
    "__ANON_0": "'..'",
    "_OR": "'or'",
    "_AND": "'and'",
    "_NOT": "'not'",
    "_IN": "'in'",
    "COMMA": "','",
    "LPAR": "'('",
    "RPAR": "')'",
    "LSQB": "'['",
    "RSQB": "']'",
}

T = TypeVar("T")


class _Mistake(Exception):
    def __init__(self, position: int | None, text: str) -> None:
        self.position, self.text = position or 0, text


@dataclass(frozen=True, slots=True)
class _Group:
    needs_all: bool
    parts: tuple["_Node", ...]
    depth: int


@dataclass(frozen=True, slots=True)
class _Negation:
    part: "_Node"
    depth: int


_Node = Attribute | _Group | _Negation


@dataclass(frozen=True, slots=True)
class Rule:
    """A policy as an "or" of "and"s."""

    conjunctions: tuple[Conjunction, ...]

    def met_by(self, values: Mapping[str, Value]) -> list[Conjunction]:
        return [one for one in self.conjunctions if all(attribute.holds_for(values) for attribute in one)]

    def includes(self, other: "Rule") -> bool:
        """Whether all who meet the other surely meet this one."""

        def follows(own: Conjunction, theirs: Conjunction) -> bool:
            return all(needed in theirs or any(one.implies(needed) for one in theirs) for needed in own)

        return all(any(follows(own, theirs) for own in self.conjunctions) for theirs in other.conjunctions)


def compile_policy(text: str) -> Rule:
    return (_compile_short if len(text) < 500 else _compile_long)(text)


def _compile(text: str) -> Rule:
    if len(text) > MAX_LENGTH:
        raise SettingsError(f"a policy has at most {MAX_LENGTH} characters")
    tree = _parse(unicodedata.normalize("NFC", text))
    # Both come from the tree, so a policy of a billion conjunctions costs no more than its text.
    if (count := _measure(tree, prod, sum)) > MAX_RULES:
        raise SettingsError(
            f"this policy comes to {count if count < 1e12 else 'countless'} conjunctions, and the limit is "
            f"{MAX_RULES}: write an 'or' of one name's values as `name in [...]`, which counts as one"
        )
    if (width := _measure(tree, sum, max)) > MAX_ATTRIBUTES:
        raise SettingsError(f"this policy joins {width} tests by 'and', and the limit is {MAX_ATTRIBUTES}")
    expanded = _fold(tree, lambda attribute: [frozenset([attribute])], _all_of, _any_of)
    return Rule(tuple(dict.fromkeys(one for one in expanded if not any(other < one for other in expanded))))


_compile_short, _compile_long = lru_cache(4096)(_compile), lru_cache(128)(_compile)


def _measure(tree: _Node, all_of: Callable[[list[int]], int], any_of: Callable[[list[int]], int]) -> int:
    return _fold(tree, lambda _: 1, all_of, any_of)


def _all_of(parts: list[list[Conjunction]]) -> list[Conjunction]:
    return [frozenset().union(*picked) for picked in product(*parts)]


def _any_of(parts: list[list[Conjunction]]) -> list[Conjunction]:
    return [one for part in parts for one in part]


def _fold(
    node: _Node,
    leaf: Callable[[Attribute], T],
    all_of: Callable[[list[T]], T],
    any_of: Callable[[list[T]], T],
    negated: bool = False,
) -> T:
    """Negations are pushed down to the attributes on the way."""
    if isinstance(node, Attribute):
        return leaf(node.opposite if negated else node)
    if isinstance(node, _Negation):
        return _fold(node.part, leaf, all_of, any_of, not negated)
    parts = [_fold(part, leaf, all_of, any_of, negated) for part in node.parts]
    return all_of(parts) if node.needs_all != negated else any_of(parts)


def _parse(text: str) -> _Node:
    try:
        tree: Any = _parser().parse(text)
    except UnexpectedToken as error:
        position = len(text.rstrip()) if error.token.type == "$END" else error.token.start_pos
        mistake = _Mistake(position, _expected(error.accepts or error.expected))
    except UnexpectedCharacters as error:
        mistake = _Mistake(error.pos_in_stream, _expected(error.allowed))
    except _Mistake as error:
        mistake = error
    else:
        assert isinstance(tree, _Node)
        return tree
    before, after = text[: mistake.position].split("\n"), text[mistake.position :].partition("\n")[0]
    line = f"line {len(before)}, " if len(before) > 1 else ""
    where = f"{line}column {len(before[-1]) + 1}"
    shown = "".join(char if char.isprintable() else " " for char in before[-1][-60:] + after[:30])
    raise SettingsError(
        f"in the policy at {where}: {mistake.text}\n  {shown}\n  {' ' * len(before[-1][-60:])}^"
    )


def _expected(terminals: set[str]) -> str:
    return "expected " + " or ".join(sorted({_WORDS.get(name, name) for name in terminals}, reverse=True))


@cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", transformer=_Builder())


@v_args(inline=True)
class _Builder(Transformer[Token, _Node]):
    def either(self, *parts: _Node) -> _Node:
        return _Group(False, parts, _above(*parts))

    def both(self, *parts: _Node) -> _Node:
        return _Group(True, parts, _above(*parts))

    def negation(self, part: _Node) -> _Node:
        return _Negation(part, _above(part))

    def comparison(self, name: Token, sign: Token, token: Token) -> _Node:
        value = _value(token)
        if sign in ("=", "==", "!="):
            equal = Attribute.equal(_name(name), value)
            return equal.opposite if sign == "!=" else equal
        if kind_of(value) != "number":
            raise _Mistake(token.start_pos, f"only a number can follow {sign}")
        return Attribute(_name(name), "number", str(sign), (value,))

    def membership(self, name: Token, choice: Attribute) -> Attribute:
        return choice._replace(name=_name(name))

    def exclusion(self, name: Token, choice: Attribute) -> Attribute:
        return self.membership(name, choice).opposite

    def listed(self, *tokens: Token) -> Attribute:
        if odd := next((token for token in tokens if token.type != tokens[0].type), None):
            raise _Mistake(odd.start_pos, "a list's values must be of one kind")
        values: list[Any] = [_value(token) for token in tokens]
        attribute = Attribute("", kind_of(values[0]), "in", tuple(sorted(set(values))))
        if len(repr(attribute.values).encode()) > MAX_LENGTH:
            raise _Mistake(tokens[0].start_pos, f"a list has at most {MAX_LENGTH} bytes")
        return attribute

    def span(self, low: Token, high: Token) -> Attribute:
        if number_in(low) > number_in(high):
            raise _Mistake(low.start_pos, "a range goes from the lower number to the higher")
        return Attribute("", "number", "between", (_value(low), _value(high)))


def _above(*parts: _Node) -> int:
    depth = 1 + max(getattr(part, "depth", 0) for part in parts)
    if depth > MAX_DEPTH:
        raise SettingsError(f"a policy nests at most {MAX_DEPTH} deep")
    return depth


def _name(token: Token) -> str:
    return _at(token, checked_name, str(token))


def _value(token: Token) -> Value:
    if token.type == "TEXT":
        return _at(token, checked_value, re.sub(r"\\(.)", r"\1", token[1:-1]))
    return _at(token, checked_value, number_in(token) if token.type == "NUMBER" else token.lower() == "true")


def _at(token: Token, check: Callable[[object], T], given: object) -> T:
    try:
        return check(given)
    except SettingsError as error:
        raise _Mistake(token.start_pos, str(error)) from None
