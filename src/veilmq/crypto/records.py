"""Signed records and authenticated encryption, on libsodium."""

import os

from nacl import bindings
from nacl.exceptions import CryptoError

VERSION = b"\x01"
SIGNATURE, NONCE, TAG = 64, 24, 16


class BadRecord(Exception):
    """Bytes from the network are not what they claim to be."""


def encrypt(key: bytes, nonce: bytes, plain: bytes, context: bytes) -> bytes:
    return bindings.crypto_aead_xchacha20poly1305_ietf_encrypt(plain, context, nonce, key)


def decrypt(key: bytes, nonce: bytes, box: bytes, context: bytes) -> bytes:
    try:
        return bindings.crypto_aead_xchacha20poly1305_ietf_decrypt(box, context, nonce, key)
    except (CryptoError, ValueError):
        raise BadRecord("it does not open with this key") from None


def wrap(key: bytes, plain: bytes, context: bytes) -> bytes:
    """Encrypts with a random nonce, which is put before the ciphertext."""
    nonce = os.urandom(NONCE)
    return nonce + encrypt(key, nonce, plain, context)


def unwrap(key: bytes, wrapped: bytes, context: bytes) -> bytes:
    return decrypt(key, wrapped[:NONCE], wrapped[NONCE:], context)


def verify(signer: bytes, signed: bytes, signature: bytes) -> None:
    if len(signature) != SIGNATURE:
        raise BadRecord("it is cut short")
    try:
        bindings.crypto_sign_open(signature + signed, signer)
    except CryptoError:
        raise BadRecord("its signature is wrong") from None


class Fields:
    """Reads a record from its start. Every read past the end is a `BadRecord`."""

    def __init__(self, data: bytes) -> None:
        self._data, self._position = data, 0

    @classmethod
    def of(cls, record: bytes) -> "Fields":
        """What lies between a record's version and its signature, which is not checked here."""
        if record[:1] != VERSION:
            raise BadRecord("its version is unknown")
        return cls(record[1:-SIGNATURE])

    @classmethod
    def verified(cls, record: bytes, signer: bytes, context: bytes) -> "Fields":
        """`context` is the record's label, then its stream or scope."""
        fields = cls.of(record)
        verify(signer, context + record[:-SIGNATURE], record[-SIGNATURE:])
        return fields

    @property
    def is_empty(self) -> bool:
        return self._position >= len(self._data)

    def take(self, size: int) -> bytes:
        start, self._position = self._position, self._position + size
        if self._position > len(self._data):
            raise BadRecord("it is cut short")
        return self._data[start : self._position]

    def number(self, size: int) -> int:
        return int.from_bytes(self.take(size))

    def prefixed(self) -> bytes:
        return self.take(self.number(2))

    def text(self) -> str:
        try:
            return self.prefixed().decode()
        except UnicodeDecodeError:
            raise BadRecord("its text is not UTF-8") from None

    def rest(self) -> bytes:
        return self.take(len(self._data) - self._position)

    def end(self) -> None:
        if self.rest():
            raise BadRecord("it is too long")


def cut(data: bytes, size: int) -> list[bytes]:
    if len(data) % size:
        raise BadRecord("its length is wrong")
    return [data[start : start + size] for start in range(0, len(data), size)]
