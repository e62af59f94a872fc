"""A keyed hash of several values, none of which can run into the next."""

from hashlib import blake2b


def prefixed(value: bytes) -> bytes:
    return len(value).to_bytes(2) + value


def derive(key: bytes, *values: bytes | str | int, size: int = 32) -> bytes:
    """Keyed BLAKE2b over each value with its length. Text is UTF-8, and a number has eight bytes."""
    digest = blake2b(key=key, digest_size=size)
    for value in values:
        raw = (
            value.to_bytes(8)
            if isinstance(value, int)
            else value.encode()
            if isinstance(value, str)
            else value
        )
        digest.update(prefixed(raw))
    return digest.digest()
