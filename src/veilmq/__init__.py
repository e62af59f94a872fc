"""A privacy gateway for MQTT. The names below are its Python interface, and everything else may change."""

from importlib import import_module
from typing import TYPE_CHECKING

from veilmq.errors import Refused, Unreachable, VeilmqError

if TYPE_CHECKING:
    from veilmq.client.api import AdminClient
    from veilmq.client.asynchronous import AsyncPurposeClient
    from veilmq.client.blocking import PurposeClient
    from veilmq.client.inbox import Message
    from veilmq.client.orchestrator import Orchestrator, Service

__all__ = [
    "AdminClient",
    "AsyncPurposeClient",
    "Message",
    "Orchestrator",
    "PurposeClient",
    "Refused",
    "Service",
    "Unreachable",
    "VeilmqError",
]

# Loaded on first use, which keeps the command line quick.
_HOMES = {
    "AdminClient": "api",
    "AsyncPurposeClient": "asynchronous",
    "PurposeClient": "blocking",
    "Message": "inbox",
    "Orchestrator": "orchestrator",
    "Service": "orchestrator",
}

if not TYPE_CHECKING:

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module 'veilmq' has no attribute {name!r}")
        return getattr(import_module(f"veilmq.client.{_HOMES[name]}"), name)
