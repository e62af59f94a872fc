"""Reads an issuer's public keys, and pins the algorithms that each may be used with."""

import hashlib
import json
from base64 import b64decode
from collections.abc import Iterator
from typing import Any

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from joserfc.errors import JoseError
from joserfc.jwk import ECKey, OKPKey, RSAKey, import_key
from joserfc.util import base64_to_int

from veilmq.errors import quoted, refused
from veilmq.policy.access.accounts import Issuer, Key

MAX_KEY_TEXT = 256 << 10
MAX_KEYS = 32
MIN_RSA_BITS = 2048

_POSSIBLE = {
    "RSA": ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512"),
    "P-256": ("ES256",),
    "P-384": ("ES384",),
    "P-521": ("ES512",),
    "Ed25519": ("EdDSA", "Ed25519"),
}
_USUAL = {**_POSSIBLE, "RSA": ("RS256", "RS512")}
_PUBLIC_FIELDS = ("kty", "kid", "n", "e", "crv", "x", "y")
_UNREADABLE = ValueError, TypeError, KeyError, AttributeError, RecursionError, JoseError, UnsupportedAlgorithm


def check_algorithms(names: list[str]) -> tuple[str, ...]:
    known = [one for several in _POSSIBLE.values() for one in several]
    for name in names:
        if name not in known:
            raise refused(f"{quoted(name)} is not a public-key algorithm: choose from {', '.join(known)}")
    return tuple(names)


def read_keys(text: str, issuer: Issuer) -> tuple[Key, ...]:
    """Read PEM keys, a certificate, a JWK, a JWKS, or the base64 from Arrowhead's `publickey` route."""
    try:
        keys = tuple(key for jwk in _jwks_in(text.strip()) if (key := _usable(jwk, issuer)))
    except _UNREADABLE:
        raise refused("it is not a public key: give PEM, a certificate, a JWK or a JWKS") from None
    if not keys:
        kinds = f"RSA of {MIN_RSA_BITS} bits or more, P-256, P-384, P-521 or Ed25519"
        raise refused(f"it has no signing key that fits: veilmq takes {kinds}")
    if len(keys) > MAX_KEYS:
        raise refused(f"an issuer may have at most {MAX_KEYS} keys")
    return keys


def _jwks_in(text: str) -> Iterator[dict[str, Any]]:
    if "PRIVATE KEY-----" in text:
        raise refused("it is a private key: give the public one (`openssl pkey -pubout`)")
    if text.startswith("{"):
        document = json.loads(text)
        yield from document.get("keys", [document])
    elif "-----BEGIN CERTIFICATE" in text:  # Only the first: the rest of a chain signs no tokens.
        yield _as_jwk(x509.load_pem_x509_certificate(text.encode()).public_key())
    elif "-----BEGIN" in text:
        for block in text.split("-----BEGIN")[1:]:
            pem = "\n".join(line.strip() for line in f"-----BEGIN{block}".splitlines() if line.strip())
            yield _as_jwk(serialization.load_pem_public_key(pem.encode()))
    else:
        der = b64decode(json.loads(text) if text[:1] == '"' else text)
        yield _as_jwk(serialization.load_der_public_key(der))


def _as_jwk(key: object) -> dict[str, Any]:
    if isinstance(key, rsa.RSAPublicKey) and key.key_size >= MIN_RSA_BITS:
        return RSAKey.import_key(key).as_dict()
    if isinstance(key, ec.EllipticCurvePublicKey):
        return ECKey.import_key(key).as_dict()
    return OKPKey.import_key(key).as_dict() if isinstance(key, ed25519.Ed25519PublicKey) else {}


def _usable(given: dict[str, Any], issuer: Issuer) -> Key | None:
    """Return None for a damaged key, so that it does not block the issuer's other keys."""
    try:
        return _pinned(given, issuer)
    except _UNREADABLE:
        return None


def _pinned(given: dict[str, Any], issuer: Issuer) -> Key | None:
    """Pin a key to its algorithms. Return None if it is too weak, or is not a signing key."""
    kind = given.get("crv") or given.get("kty")
    if kind not in _POSSIBLE or given.get("use", "sig") != "sig":
        return None
    if kind == "RSA" and base64_to_int(given["n"]).bit_length() < MIN_RSA_BITS:
        return None
    wanted = issuer.algorithms or ((given["alg"],) if "alg" in given else _USUAL[kind])
    algorithms = tuple(one for one in _POSSIBLE[kind] if one in wanted)
    jwk = {name: given[name] for name in _PUBLIC_FIELDS if name in given}
    terms = json.dumps([import_key(dict(jwk)).thumbprint(), algorithms, issuer.audience])
    anchor = hashlib.blake2b(terms.encode(), digest_size=12).hexdigest()
    return Key(jwk, anchor, algorithms) if algorithms else None
