"""This module reads a file of test cases for a policy file (format version 1)."""

from typing import Any, Literal

from msgspec import Struct, ValidationError, convert

from veilmq.errors import SettingsError
from veilmq.text_file import parse_toml

MAX_CASES = 100_000
_WORDS = "expect", "status"
"""The keys whose values count in any letter case."""


class _Table(Struct, frozen=True, forbid_unknown_fields=True):
    pass


class GivenConsent(_Table, frozen=True):
    subject: str
    purpose: str
    status: Literal["granted", "withdrawn", "objected"] = "granted"


class GivenBinding(_Table, frozen=True):
    subject: str
    filter: str | None = None
    device: str | None = None


class Case(_Table, frozen=True):
    topic: str
    expect: Literal["delivered", "withheld"]
    name: str = ""
    purpose: str | None = None
    user: str | None = None
    client_id: str = ""
    payload: str | None = None
    expect_payload: str | None = None
    expect_topic: str | None = None
    expect_reason: str | None = None

    def __post_init__(self) -> None:
        if (self.expect_payload is not None or self.expect_topic is not None) and (
            self.payload is None or self.expect != "delivered"
        ):
            raise ValueError('expect_payload and expect_topic need a payload, and expect = "delivered"')


class Cases(_Table, frozen=True):
    cases: tuple[Case, ...] = ()
    consents: tuple[GivenConsent, ...] = ()
    bindings: tuple[GivenBinding, ...] = ()
    version: Literal[1] = 1


def read_cases(text: str, name: object) -> Cases:
    """Raises `SettingsError`. A file with no case is refused, since it would always pass."""
    try:
        cases = convert(_folded(parse_toml(text, name)), Cases)
    except ValidationError as error:
        raise SettingsError(f"{name}: {error}. Tables count from 0") from None
    if not 0 < len(cases.cases) <= MAX_CASES:
        raise SettingsError(f"{name} must have from 1 to {MAX_CASES} tables under the heading [[cases]]")
    return cases


def _folded(value: Any, key: str = "") -> Any:
    if isinstance(value, dict):
        return {name.lower(): _folded(member, name.lower()) for name, member in value.items()}
    if isinstance(value, list):
        return [_folded(member) for member in value]
    return value.strip().lower() if key in _WORDS and isinstance(value, str) else value
