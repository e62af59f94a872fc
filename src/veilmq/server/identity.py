"""Builds the identity services from the settings."""

import asyncio
import socket
import ssl
from collections.abc import Sequence
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from joserfc.errors import JoseError
from joserfc.jwk import RSAKey

from veilmq.config.settings import Settings
from veilmq.errors import SettingsError
from veilmq.identity.claims import Audience, rights_for
from veilmq.identity.issuers import Issuers
from veilmq.identity.keys import MAX_KEY_TEXT
from veilmq.identity.logins import Logins
from veilmq.identity.service import Identity
from veilmq.identity.token_issuer import TokenIssuer
from veilmq.identity.users import Confirm, Users
from veilmq.identity.verifier import Verifier
from veilmq.identity.workers import Workers
from veilmq.policy.engine import Policy
from veilmq.store.peers import LockKey, Peers
from veilmq.text_file import read_text
from veilmq.transport import sockets, tls


def start_identity(
    stack: AsyncExitStack,
    settings: Settings,
    policy: Policy,
    listening: Sequence[str],
    confirm: Confirm,
    peers: Peers,
) -> Identity:
    # The pools are separate, so that a flood of password logins does not delay tokens.
    hashers, signers = Workers("password", most=8), Workers("token", most=2)
    stack.callback(hashers.close)
    stack.callback(signers.close)
    limits, name = settings.limits, settings.issuer_name
    directory, now = policy.directory, policy.time_of_day
    services = {
        one.name.lower(): rights_for(one.action, one.topic, one.purposes) for one in settings.services
    }
    audience = Audience(settings.public_urls or _own_urls(listening), services, limits)
    users = Users(directory, limits, hashers, confirm, peers.lock(LockKey.USERS))
    logins = Logins(directory, hashers, users.upgrade)
    stack.push_async_callback(logins.close)
    issuers = Issuers(directory, name, partial(_issuer_tls, settings), confirm, peers.lock(LockKey.ISSUERS))
    stack.callback(asyncio.create_task(issuers.keep_fresh()).cancel)
    provider_key = _provider_key(settings.provider_key_file) if settings.provider_key_file else None
    verifier = Verifier(directory, issuers, audience, name, provider_key, signers, now)
    token_issuer = TokenIssuer(
        name, directory, users, limits, signers, confirm, peers.lock(LockKey.SIGNING_KEY), now
    )
    return Identity(directory, audience, users, logins, issuers, verifier, token_issuer, now)


def _own_urls(listening: Sequence[str]) -> list[str]:
    host = f"//{socket.gethostname()}:"
    by_name = [url.replace("//0.0.0.0:", host).replace("//[::]:", host) for url in listening]
    return list(dict.fromkeys([*by_name, *map(sockets.from_this_machine, listening)]))


def _issuer_tls(settings: Settings, ca: str | None) -> ssl.SSLContext:
    """Build the TLS context for fetching keys. Arrowhead requires a client certificate for that."""
    return tls.client_context(ca, settings.provider_cert_file, settings.provider_key_file)


def _provider_key(path: Path) -> RSAKey:
    try:
        key = RSAKey.import_key(read_text(path, MAX_KEY_TEXT))
        if key.is_private:
            return key
    except (JoseError, ValueError, TypeError):
        pass
    raise SettingsError(f"{path} must hold a private RSA key in PEM form, with no passphrase")
