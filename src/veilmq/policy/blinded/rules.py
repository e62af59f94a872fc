"""These are the stored forms of blinded policies and credentials: Bloom filters of secret attributes."""

from dataclasses import dataclass

import msgspec

NEVER = (1 << 64) - 1
CONTROL = "veilmq-blind"
"""Under this level the parties of a scope exchange their keys, as ordinary messages."""

Filters = tuple[bytes, ...]


def control_topics(scope: bytes) -> str:
    return f"{CONTROL}/{scope.hex()}"


class Credential(msgspec.Struct, frozen=True):
    expiry: int
    filters: Filters


class EventType(msgspec.Struct, frozen=True):
    filter: str
    needs: Filters
    """A reader's credential must have all the bits of one of these."""
    credential: Credential


class ScopePolicies(msgspec.Struct, frozen=True):
    """All of a scope's event types, and the epoch that is in force. It is replaced whole."""

    scope: bytes
    revision: int
    epoch: int
    types: tuple[EventType, ...]


class HolderCredentials(msgspec.Struct, frozen=True):
    """One key's credentials in one epoch. An empty list revokes the key's credentials in every epoch."""

    scope: bytes
    holder: bytes
    epoch: int
    revision: int
    credentials: tuple[Credential, ...]
    needs: Filters | None
    """The holder's own policy on events, if it has one."""


@dataclass(frozen=True, slots=True)
class PutScopePolicies:
    charter: ScopePolicies

    @property
    def scope(self) -> bytes:
        return self.charter.scope


@dataclass(frozen=True, slots=True)
class PutHolderCredentials:
    scope: bytes
    dossiers: tuple[HolderCredentials, ...]


@dataclass(frozen=True, slots=True)
class DropScope:
    scope: bytes


BlindChange = PutScopePolicies | PutHolderCredentials | DropScope
