"""Finds the URL of an issuer's keys, by OpenID Connect Discovery 1.0."""

import ssl
from urllib.parse import urlsplit

import msgspec

from veilmq.errors import SettingsError, Unreachable, quoted
from veilmq.fetching import check_url, fetch

MAX_DOCUMENT = 256 << 10
MAX_URL = 2048


class _Configuration(msgspec.Struct):
    issuer: str
    jwks_uri: str


def discover_keys(issuer: str, tls: ssl.SSLContext) -> str:
    """Return the issuer's `jwks_uri`. This blocks, so the server must run it on a thread."""
    if "?" in check_url(issuer) or "#" in issuer:
        raise SettingsError("an issuer's URL has no query or fragment")
    url = f"{issuer.removesuffix('/')}/.well-known/openid-configuration"
    status, body = fetch(url, tls, MAX_DOCUMENT)
    if status != 200:
        raise Unreachable(f"{url} answered with status {status}")
    try:
        found = msgspec.json.decode(body, type=_Configuration)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise SettingsError(f"{url} is no JSON document with an issuer and a jwks_uri") from None
    if "{tenantid}" in found.issuer:
        raise SettingsError("that URL stands for every tenant of Entra ID: put your tenant's id in it")
    if found.issuer != issuer:  # Section 4.3: otherwise one issuer could pose as another.
        raise SettingsError(
            f"{url} is for the issuer {quoted(found.issuer, 300)}, and the two must be identical"
        )
    if len(found.jwks_uri) > MAX_URL or not found.jwks_uri.isprintable():
        raise SettingsError(f"the jwks_uri in {url} must have at most {MAX_URL} visible characters")
    if urlsplit(issuer).scheme == "https" and not found.jwks_uri.startswith("https://"):
        raise SettingsError(f"the jwks_uri in {url} is not https")
    return check_url(found.jwks_uri)
