"""Hashes passwords with Argon2id, and verifies Mosquitto's two hash formats. All of it is slow by design."""

import hashlib
import hmac
import re
from base64 import b64decode

from argon2 import PasswordHasher, extract_parameters
from argon2.exceptions import VerificationError

from veilmq.errors import refused
from veilmq.policy.access.accounts import Password, looks_like_token

MAX_PASSWORD_BYTES = 1024
MAX_ITERATIONS = 1_000_000
MAX_ARGON2_WORK = 1 << 20
"""The most KiB times passes that an imported hash may ask for, so that no login takes seconds."""

_HASHER = PasswordHasher(time_cost=2, memory_cost=19 << 10, parallelism=1)  # OWASP's minimum for Argon2id.
_MOSQUITTO = re.compile(
    r"\$(?:6|7\$(?P<iterations>[1-9][0-9]{0,8}))"
    r"\$(?P<salt>(?:[A-Za-z0-9+/]{4})+(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?)"
    r"\$(?P<digest>[A-Za-z0-9+/]{86}==)"
)
_ARGON2 = re.compile(r"\$argon2id\$v=19\$m=[0-9]{1,9},t=[0-9]{1,9},p=[1-8](?:\$[A-Za-z0-9+/]{11,128}){2}")


def checked_plain(password: str) -> bytes:
    plain = password.encode(errors="surrogateescape")
    if not 0 < len(plain) <= MAX_PASSWORD_BYTES:
        raise refused(f"a password has 1 to {MAX_PASSWORD_BYTES} bytes")
    if looks_like_token(plain):
        raise refused("that password would be taken for a token: choose another")
    return plain


def new_password(plain: bytes) -> Password:
    return from_hash(_HASHER.hash(plain))


def from_hash(hashed: str) -> Password:
    return Password(hashed, hashlib.blake2b(hashed.encode(), digest_size=8).hexdigest())


def problem_with(hashed: str) -> str | None:
    """Return why an imported hash cannot be used, or None if it can."""
    if found := _MOSQUITTO.fullmatch(hashed):
        too_slow = int(found["iterations"] or 0) > MAX_ITERATIONS
    elif _ARGON2.fullmatch(hashed):
        parameters = extract_parameters(hashed)
        too_slow = parameters.memory_cost * parameters.time_cost > MAX_ARGON2_WORK
    else:
        return "the hash is damaged, or is not one of $6$, $7$ and $argon2id$: set this user's password anew"
    return "the hash is too slow to check at each login: set the password anew" if too_slow else None


def confirmed(plain: bytes, stored: Password | None) -> Password | None:
    """The password as it should be stored from now on, or None if it is wrong.

    Each outcome costs one Argon2 hash, so the time does not tell whether a user exists.
    """
    if stored and _ARGON2.fullmatch(stored.hash):
        try:
            _HASHER.verify(stored.hash, plain)
        except VerificationError:
            return None
        return stored
    upgraded = _HASHER.hash(plain)
    return Password(upgraded, stored.id) if stored and _fits_mosquittos(plain, stored.hash) else None


def _fits_mosquittos(plain: bytes, hashed: str) -> bool:
    found = _MOSQUITTO.fullmatch(hashed)
    if not found:
        return False
    salt = b64decode(found["salt"])
    if found["iterations"]:
        digest = hashlib.pbkdf2_hmac("sha512", plain, salt, int(found["iterations"]))
    else:
        digest = hashlib.sha512(plain + salt).digest()
    return hmac.compare_digest(digest, b64decode(found["digest"]))
