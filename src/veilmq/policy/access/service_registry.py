"""These are the Arrowhead registry's records and changes: systems, services and authorization rules."""

from dataclasses import dataclass, field
from typing import assert_never

from msgspec import Struct

from veilmq.policy.access.directory import RevokeTokens

LONGEST_LIFETIME = 30 * 86_400
"""The longest lifetime of an orchestrated token, and so how long its revocation must be kept."""


class System(Struct, frozen=True, omit_defaults=True):
    """A provider or a consumer. It logs in as the user of its name."""

    name: str
    address: str = ""
    port: int = 0
    authentication_info: str = ""
    metadata: dict[str, str] = {}
    vouched: bool = False
    """Whether an admin gave it this address."""
    id: int = 0
    created: int = 0
    updated: int = 0


class Entry(Struct, frozen=True, omit_defaults=True):
    """One service of one provider."""

    provider: str
    service: str
    uri: str
    interfaces: tuple[str, ...]
    secure: str = "TOKEN"
    metadata: dict[str, str] = {}
    version: int = 1
    valid_until: float | None = None
    id: int = 0
    created: int = 0
    updated: int = 0


class AuthorizationRule(Struct, frozen=True):
    id: int
    handle: str
    """The rule's name in its tokens. It is random, since a restored authority would reuse a revoked id."""
    consumer: str | None
    """None admits any user."""
    provider: str
    service: str
    interfaces: tuple[str, ...]
    created: int


Record = System | Entry | AuthorizationRule


@dataclass(frozen=True, slots=True)
class PutSystem:
    system: System


@dataclass(frozen=True, slots=True)
class RemoveSystem:
    system: System
    entries: tuple[Entry, ...]


@dataclass(frozen=True, slots=True)
class RegisterService:
    provider: System
    entry: Entry


@dataclass(frozen=True, slots=True)
class UnregisterService:
    entry: Entry


@dataclass(frozen=True, slots=True)
class AddRules:
    rules: tuple[AuthorizationRule, ...]


@dataclass(frozen=True, slots=True)
class RemoveRule:
    rule: AuthorizationRule
    revocation: RevokeTokens
    """Part of the same change, so that no crash leaves a token without its rule."""


RegistryChange = PutSystem | RemoveSystem | RegisterService | UnregisterService | AddRules | RemoveRule


def records_of(change: RegistryChange) -> tuple[tuple[Record, ...], tuple[Record, ...]]:
    """Returns the records that the change writes, and those that it deletes."""
    match change:
        case PutSystem(system):
            return (system,), ()
        case RemoveSystem(system, entries):
            return (), (*entries, system)
        case RegisterService(provider, entry):
            return (provider, entry), ()
        case UnregisterService(entry):
            return (), (entry,)
        case AddRules(rules):
            return rules, ()
        case RemoveRule(rule):
            return (), (rule,)
        case _:
            assert_never(change)


@dataclass(slots=True)
class RegistryState:
    instance: str
    """A random id, which distinguishes this authority from an earlier one of the same name."""
    last_id: int = 0
    records: list[Record] = field(default_factory=list)
