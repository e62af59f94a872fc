"""Verifies each token once, off the event loop, and caches what it grants."""

import hashlib
import math
from collections.abc import Callable

from joserfc.jwk import RSAKey

from veilmq.errors import quoted
from veilmq.identity.claims import Audience
from veilmq.identity.envelope import Envelope, UnknownKey, invalid
from veilmq.identity.issuers import Issuers
from veilmq.identity.workers import Workers
from veilmq.policy.access.accounts import OWN_ISSUER, Grant, Issuer
from veilmq.policy.access.directory import Directory

MAX_REMEMBERED = 32 << 20
"""The cache holds this many bytes of tokens, which is about the size of their grants."""


class Verifier:
    def __init__(
        self,
        directory: Directory,
        issuers: Issuers,
        audience: Audience,
        own_name: str,
        provider_key: RSAKey | None,
        workers: Workers,
        time_of_day: Callable[[], float],
    ) -> None:
        self._time_of_day = time_of_day
        self._directory = directory
        self._issuers = issuers
        self._audience = audience
        self._own_name = own_name
        self._provider_key = provider_key
        self._workers = workers
        self._known: dict[bytes, tuple[Grant, Issuer]] = {}
        """Each grant, with its issuer as it then was. New keys or roles make the entry stale."""
        self._weight = 0

    def recall(self, token: str) -> Grant | None:
        if len(token) > (limit := self._audience.limits.token_size):
            raise invalid(f"it is longer than {limit} bytes (limits.token_size)")
        grant, issuer = self._known.get(_digest(token), (None, None))
        return grant if grant and self._directory.issuers.get(grant.issuer) is issuer else None

    async def verify(self, token: str, *, starting_later: bool = False) -> Grant:
        """Return what a token grants, if a trusted issuer signed it for this gateway.

        It may have expired or been revoked. `starting_later` accepts one that is not valid yet, so that it
        can be revoked.
        """
        if grant := self.recall(token):
            return grant
        envelope, now = await self.open(token), math.inf if starting_later else self._time_of_day()
        try:
            grant, issuer = await self._workers.run(self._grant, envelope, now)
        except UnknownKey:
            await self._issuers.look_for_new_key(self._issuer_of(envelope).name)
            grant, issuer = await self._workers.run(self._grant, envelope, now)
        if not starting_later:
            self._remember(token, grant, issuer)
        return grant

    async def open(self, token: str) -> Envelope:
        return await self._workers.run(Envelope.open, token.strip(), self._provider_key)

    def _remember(self, token: str, grant: Grant, issuer: Issuer) -> None:
        self._weight += len(token)
        if self._weight > MAX_REMEMBERED:
            self._known, self._weight = {}, len(token)
        self._known[_digest(token)] = grant, issuer

    def _grant(self, envelope: Envelope, now: float) -> tuple[Grant, Issuer]:
        issuer = self._issuer_of(envelope)
        return self._audience.grant(envelope, issuer, envelope.signer(issuer), now), issuer

    def _issuer_of(self, envelope: Envelope) -> Issuer:
        name = envelope.issuer
        if issuer := self._directory.issuers.get(OWN_ISSUER if name == self._own_name else name):
            return issuer
        raise invalid(f"its issuer {quoted(name)} is not trusted: see `veilmq issuer list`")


def _digest(token: str) -> bytes:
    return hashlib.blake2b(token.encode(errors="replace"), digest_size=24).digest()
