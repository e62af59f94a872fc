"""Chou and Orlandi's 1-of-n oblivious transfer, on libsodium's Ed25519 group.

The sender offers S = yB. The receiver answers R = cS + xB for its choice c in 1..n, and can derive the c-th
of the sender's n keys. The clamping forms of scalar multiplication would silently give wrong keys.
"""

import os

from nacl import bindings

from veilmq.crypto.hashing import derive
from veilmq.crypto.records import BadRecord
from veilmq.errors import VeilmqError

POINT = 32

_times_base = bindings.crypto_scalarmult_ed25519_base_noclamp
_times = bindings.crypto_scalarmult_ed25519_noclamp


def check_support() -> None:
    if not (bindings.has_crypto_core_ed25519 and bindings.has_crypto_scalarmult_ed25519):
        raise VeilmqError("this libsodium is a minimal build, with no oblivious transfer: use PyNaCl's wheel")


def new_scalar() -> bytes:
    return bindings.crypto_core_ed25519_scalar_reduce(os.urandom(64))


def check_point(point: bytes) -> bytes:
    if len(point) != POINT or not bindings.crypto_core_ed25519_is_valid_point(point):
        raise BadRecord("it holds a point outside the group")
    return point


def offer_of(y: bytes) -> bytes:
    return _times_base(y)


def choose(offer: bytes, choice: int, x: bytes) -> tuple[bytes, bytes]:
    """The receiver's point R, and its one key."""
    shift = _times(choice.to_bytes(32, "little"), check_point(offer))
    point = bindings.crypto_core_ed25519_add(shift, _times_base(x))
    return point, derive(_times(x, offer), "ot", offer, point, choice)


def keys_for(y: bytes, point: bytes, count: int) -> list[bytes]:
    """The sender's keys for the choices 1..count."""
    offer = offer_of(y)
    step, shared, keys = _times(y, offer), _times(y, check_point(point)), []
    for choice in range(1, count + 1):
        shared = bindings.crypto_core_ed25519_sub(shared, step)
        keys.append(derive(shared, "ot", offer, point, choice))
    return keys
