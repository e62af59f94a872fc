"""Parses a token, decrypts it if it is Arrowhead's, and checks its signature. No error quotes it."""

import hashlib
import json
import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from joserfc import jwe, jws
from joserfc.errors import JoseError, SecurityWarning
from joserfc.jwk import Key as JoseKey
from joserfc.jwk import RSAKey, import_key
from joserfc.util import urlsafe_b64decode

from veilmq.errors import Refusal, quoted
from veilmq.mqtt.codes import Reason
from veilmq.policy.access.accounts import Issuer, Key

_ENCRYPTION = {"alg": "RSA-OAEP-256", "enc": "A256CBC-HS512"}
_KEY_SOURCES = ("jku", "jwk", "x5u", "x5c")
_UNSUPPORTED = ("zip", "crit", "b64")
_MALFORMED = (JoseError, ValueError, TypeError, KeyError, RecursionError)

# Issuers in the field still write "EdDSA", which RFC 9864 has renamed.
warnings.filterwarnings("ignore", "EdDSA is deprecated", SecurityWarning)


class UnknownKey(Refusal):
    """No known key verifies the token, so the issuer may have rotated its keys."""


class _Registry(jws.JWSRegistry):
    max_header_length = 4096  # joserfc's own limit is too small for a long issuer and key id.
    max_signature_length = 2048


def invalid(text: str) -> Refusal:
    return Refusal(Reason.NOT_AUTHORIZED, f"the token is refused: {text}")


@dataclass(frozen=True, slots=True)
class Envelope:
    """A parsed token. Nothing in it can be trusted before `signer` has returned."""

    header: dict[str, Any]
    claims: dict[str, Any]
    was_encrypted: bool
    _signed: str

    @classmethod
    def open(cls, token: str, provider_key: RSAKey | None) -> "Envelope":
        try:
            encrypted = token.count(".") == 4
            signed = _decrypted(token, provider_key) if encrypted else token
            header, claims, _ = signed.split(".")
            return cls(_header(header), _object(claims), encrypted, signed)
        except _MALFORMED:
            raise invalid("it is not a well-formed JWT") from None

    @property
    def id(self) -> str:
        """A digest of the header and claims. It omits the signature, which has several valid encodings."""
        return hashlib.blake2b(self._signed.rpartition(".")[0].encode(), digest_size=16).hexdigest()

    @property
    def issuer(self) -> str:
        names = [self.claims.get("iss"), self.header.get("iss"), self.header.get("issuer")]
        first, *others = [name for name in names if name is not None] or [None]
        if not first or not isinstance(first, str) or any(other != first for other in others):
            raise invalid("it must name one issuer")
        return first

    def signer(self, issuer: Issuer) -> Key:
        algorithm, key_id = self.header.get("alg"), self.header.get("kid")
        named = [key for key in issuer.keys if key_id is not None and key.jwk.get("kid") == key_id]
        keys = named or [key for key in issuer.keys if key_id is None or "kid" not in key.jwk]
        if not keys:
            raise UnknownKey(*invalid("its key is not one of its issuer's").parts)
        fitting = [key for key in keys if algorithm in key.algorithms]
        if not fitting:
            raise invalid(f"the algorithm {quoted(str(algorithm), 20)} is not one that its issuer uses")
        for key in fitting:
            if self._is_signed_by(key):
                return key
        raise (Refusal if named else UnknownKey)(*invalid("its signature is wrong").parts)

    def _is_signed_by(self, key: Key) -> bool:
        registry = _Registry(algorithms=key.algorithms, strict_check_header=False)
        try:
            jws.deserialize_compact(self._signed, _imported(json.dumps(key.jwk)), registry=registry)
        except _MALFORMED:
            return False
        return True


@lru_cache(256)
def _imported(jwk: str) -> JoseKey:
    return import_key(dict(json.loads(jwk)))


def _decrypted(token: str, provider_key: RSAKey | None) -> str:
    header = _header(token.partition(".")[0])
    if any(header.get(name) != value for name, value in _ENCRYPTION.items()):
        raise invalid("its encryption algorithm is not Arrowhead's RSA-OAEP-256 with A256CBC-HS512")
    if provider_key is None:
        raise invalid("it is encrypted, and this gateway has no provider_key_file")
    registry = jwe.JWERegistry(algorithms=list(_ENCRYPTION.values()), strict_check_header=False)
    try:
        return (jwe.decrypt_compact(token, provider_key, registry=registry).plaintext or b"").decode()
    except _MALFORMED:
        raise invalid("it was altered, or encrypted to another provider") from None


def _header(segment: str) -> dict[str, Any]:
    header = _object(segment)
    for name in _KEY_SOURCES:
        if name in header:
            raise invalid(f"it names its own key source ({name}), and only the operator may choose that")
    for name in _UNSUPPORTED:
        if name in header:
            raise invalid(f"the header field {name!r} is not supported")
    return header


def _object(segment: str) -> dict[str, Any]:
    value = json.loads(urlsafe_b64decode(segment.encode("ascii")))
    if not isinstance(value, dict):
        raise TypeError
    return value
