"""Blinded attribute policies, which the gateway enforces in both directions without learning an attribute."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from veilmq.blind.authority import BlindAuthority
    from veilmq.blind.bloom import Encoder, matched_indices
    from veilmq.blind.events import Event
    from veilmq.blind.language import compile_policy
    from veilmq.blind.publisher import BlindPublisher
    from veilmq.blind.records import Scope
    from veilmq.blind.subscriber import BlindSubscriber
    from veilmq.crypto.keys import Key, PublicKey

__all__ = [
    "BlindAuthority",
    "BlindPublisher",
    "BlindSubscriber",
    "Encoder",
    "Event",
    "Key",
    "PublicKey",
    "Scope",
    "compile_policy",
    "matched_indices",
]

# Loaded on first use, since the gateway needs only `commands`.
_HOMES = {
    "BlindAuthority": "blind.authority",
    "BlindPublisher": "blind.publisher",
    "BlindSubscriber": "blind.subscriber",
    "Encoder": "blind.bloom",
    "Event": "blind.events",
    "Key": "crypto.keys",
    "PublicKey": "crypto.keys",
    "Scope": "blind.records",
    "compile_policy": "blind.language",
    "matched_indices": "blind.bloom",
}

if not TYPE_CHECKING:

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module 'veilmq.blind' has no attribute {name!r}")
        return getattr(import_module(f"veilmq.{_HOMES[name]}"), name)
