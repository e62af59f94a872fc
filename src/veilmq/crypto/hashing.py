"""A keyed hash of several values, each prefixed with its length."""

from hashlib import blake2b


def prefixed(value: bytes) -> bytes:
    return len(value).to_bytes(2) + value


def derive(key: bytes, *values: bytes | str | int, size: int = 32) -> bytes:
    """Keyed BLAKE2b over each value with its length. Text is UTF-8, and a number has eight bytes."""
    digest = blake2b(key=key, digest_size=size)
    for value in values:
        if isinstance(value, int):
            value = value.to_bytes(8)
        digest.update(prefixed(value.encode() if isinstance(value, str) else value))
    return digest.digest()
