"""A party's keys: Ed25519 to sign with, and X25519 to be sent secrets."""

import os
from functools import cached_property
from pathlib import Path
from typing import Annotated, Self

from msgspec import Meta
from nacl import bindings
from nacl.exceptions import CryptoError

from veilmq.crypto.files import AnyPath, Document, check_absent, with_ending
from veilmq.crypto.hashing import derive
from veilmq.crypto.records import SIGNATURE, VERSION, BadRecord
from veilmq.errors import SettingsError

SEAL_OVERHEAD = 48

Bytes16 = Annotated[bytes, Meta(min_length=16, max_length=16)]
Bytes32 = Annotated[bytes, Meta(min_length=32, max_length=32)]


class PublicKey(Document):
    """What others may know of a `Key`."""

    FORMAT = "veilmq-public-key"
    SECRET = False

    signing: Bytes32
    sealing: Bytes32

    @property
    def fingerprint(self) -> str:
        """Short enough to compare by telephone."""
        return derive(self.signing, "fingerprint", self.sealing, size=16).hex("-", 2)

    def seal(self, secret: bytes) -> bytes:
        try:
            return bindings.crypto_box_seal(secret, self.sealing)
        except CryptoError:
            raise SettingsError("that public key is damaged: ask for its file again") from None


class Key(Document, dict=True):
    FORMAT = "veilmq-secret-key"

    signing: Bytes32
    sealing: Bytes32

    @classmethod
    def new(cls) -> Self:
        return cls(os.urandom(32), os.urandom(32))

    def save_pair(self, name: AnyPath) -> None:
        """Writes NAME.key, which is secret, and NAME.pub."""
        secret, public = key_files(name)
        check_absent(secret, public)
        self.save(secret)
        self.public.save(public)

    @cached_property
    def public(self) -> PublicKey:
        return PublicKey(self._pair[0], bindings.crypto_scalarmult_base(self.sealing))

    def sign(self, data: bytes) -> bytes:
        return bindings.crypto_sign(data, self._pair[1])[:SIGNATURE]

    def record(self, context: bytes, *fields: bytes) -> bytes:
        """The version, the fields and a signature, as `Fields.verified` reads them."""
        body = b"".join((VERSION, *fields))
        return body + self.sign(context + body)

    def unseal(self, box: bytes) -> bytes:
        try:
            return bindings.crypto_box_seal_open(box, self.public.sealing, self.sealing)
        except CryptoError:
            raise BadRecord("it was sealed for another key") from None

    @cached_property
    def _pair(self) -> tuple[bytes, bytes]:
        return bindings.crypto_sign_seed_keypair(self.signing)


def key_files(name: AnyPath) -> tuple[Path, Path]:
    secret = with_ending(name, ".key")
    return secret, secret.with_suffix(".pub")


def member_id(signing_key: bytes, realm: str) -> bytes:
    """Another in each stream or scope, so that ids do not link them."""
    return derive(signing_key, "member", realm, size=16)


def named_key(member: PublicKey | AnyPath, name: str | None) -> tuple[str, PublicKey]:
    """With no name, a member is called after its file, or else by its fingerprint."""
    key = PublicKey.given(member)
    key.seal(b"")  # Raises if nothing could ever be sent to it.
    return name or (key.fingerprint if isinstance(member, PublicKey) else Path(member).stem), key


def publisher_keys(publisher: PublicKey | AnyPath | None) -> tuple[PublicKey, Key | None]:
    """The publisher's public key, and its secret one if it had to be made."""
    if publisher:
        return PublicKey.given(publisher), None
    return (key := Key.new()).public, key
