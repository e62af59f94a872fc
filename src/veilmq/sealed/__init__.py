"""Sealed topics: streams whose broker learns neither content nor topic."""

from veilmq.crypto.keys import Key, PublicKey
from veilmq.sealed.authority import SealedAuthority
from veilmq.sealed.opener import Gap, SealedMessage
from veilmq.sealed.publisher import SealedPublisher
from veilmq.sealed.stream import Stream
from veilmq.sealed.subscriber import SealedSubscriber

__all__ = [
    "Gap",
    "Key",
    "PublicKey",
    "SealedAuthority",
    "SealedMessage",
    "SealedPublisher",
    "SealedSubscriber",
    "Stream",
]
