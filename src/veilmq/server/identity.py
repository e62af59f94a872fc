"""Starts the identity services from the settings, and lends them to the gates."""

import asyncio
import socket
import ssl
from collections.abc import Awaitable, Sequence
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import TypeVar

from joserfc.errors import JoseError
from joserfc.jwk import RSAKey

from veilmq.config.settings import Settings
from veilmq.errors import Refusal, SettingsError
from veilmq.identity.claims import Audience, rights_for
from veilmq.identity.issuers import Issuers
from veilmq.identity.keys import MAX_KEY_TEXT
from veilmq.identity.logins import Logins
from veilmq.identity.service import Identity
from veilmq.identity.token_issuer import TokenIssuer
from veilmq.identity.users import Confirm, Users
from veilmq.identity.verifier import Verifier
from veilmq.identity.workers import Workers
from veilmq.mqtt.codes import Reason
from veilmq.policy.access.accounts import Grant
from veilmq.policy.engine import Policy
from veilmq.steps import Done, Steps, wait
from veilmq.store.peers import LockKey, Peers
from veilmq.text_file import read_text
from veilmq.transport import sockets, tls_contexts

T = TypeVar("T")


def start_identity(
    stack: AsyncExitStack,
    settings: Settings,
    policy: Policy,
    listening: Sequence[str],
    confirm: Confirm,
    peers: Peers,
) -> Identity:
    # Apart, so that neither a token nor an operator waits behind a storm of passwords.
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
    issuers = Issuers(
        directory, name, partial(_towards_issuer, settings), confirm, peers.lock(LockKey.ISSUERS)
    )
    stack.callback(asyncio.create_task(issuers.keep_fresh()).cancel)
    provider_key = _provider_key(settings.provider_key_file) if settings.provider_key_file else None
    verifier = Verifier(directory, issuers, audience, name, provider_key, signers, now)
    mint = TokenIssuer(name, directory, users, limits, signers, confirm, peers.lock(LockKey.SIGNING_KEY), now)
    return Identity(directory, audience, users, logins, issuers, verifier, mint, now)


class GateAuthenticator:
    """What is known already is answered in the same turn."""

    def __init__(self, identity: Identity) -> None:
        self._logins = identity.logins
        self._verifier = identity.verifier

    def check_password(self, name: str, password: bytes, address: str) -> Steps[str]:
        known = self._logins.recall(name, password, address)
        return known or (yield from _outcome(self._logins.check(name, password, address)))

    def verify(self, token: str) -> Steps[Grant]:
        return self._verifier.recall(token) or (yield from _outcome(self._verifier.verify(token)))


def _outcome(work: Awaitable[T]) -> Steps[T]:
    future = asyncio.ensure_future(work)

    def start(done: Done[None]) -> None:
        def finished(_: object) -> None:
            _ = future.cancelled() or future.exception()  # Or asyncio would log it, if the client has left.
            done(None)

        future.add_done_callback(finished)

    yield from wait(start)
    if future.cancelled():
        raise Refusal(Reason.SERVER_UNAVAILABLE, "the server is shutting down")
    return future.result()


def _own_urls(listening: Sequence[str]) -> list[str]:
    host = f"//{socket.gethostname()}:"
    by_name = [url.replace("//0.0.0.0:", host).replace("//[::]:", host) for url in listening]
    return list(dict.fromkeys([*by_name, *map(sockets.from_this_machine, listening)]))


def _towards_issuer(settings: Settings, ca: str | None) -> ssl.SSLContext:
    """Arrowhead gives its key only to a system with a certificate."""
    return tls_contexts.client_context(ca, settings.provider_cert_file, settings.provider_key_file)


def _provider_key(path: Path) -> RSAKey:
    try:
        key = RSAKey.import_key(read_text(path, MAX_KEY_TEXT))
        if key.is_private:
            return key
    except (JoseError, ValueError, TypeError):
        pass
    raise SettingsError(f"{path} must hold a private RSA key in PEM form, with no passphrase")
