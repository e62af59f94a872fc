"""Issues this server's own tokens, and keeps its signing key."""

import asyncio
import json
import math
import secrets
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from joserfc import jws
from joserfc.jwk import RSAKey

from veilmq.errors import quoted, refused
from veilmq.identity.acl import write_acl
from veilmq.identity.claims import DEFAULT_AUDIENCE
from veilmq.identity.keys import read_keys
from veilmq.identity.users import Confirm, Lock, Users
from veilmq.identity.workers import Workers
from veilmq.limits import Limits
from veilmq.policy.access.accounts import OWN_ISSUER, Issuer, Status
from veilmq.policy.access.directory import Directory, PutIssuer
from veilmq.policy.access.rights import Rights

KEY_BITS = 3072
ALGORITHM = "RS256"
EARLIER_KEYS = 3
MAX_LIFETIME = 10 * 366 * 86_400
FORMAT_VERSION = 1


class Token(NamedTuple):
    text: str
    id: str
    expires_at: float


class TokenIssuer:
    def __init__(
        self,
        name: str,
        directory: Directory,
        users: Users,
        limits: Limits,
        workers: Workers,
        confirm: Confirm,
        lock: Lock,
        time_of_day: Callable[[], float],
    ) -> None:
        self._time_of_day = time_of_day
        self.name = name
        self._directory = directory
        self._users = users
        self._limits = limits
        self._workers = workers
        self._confirm = confirm
        self._lock = lock

    async def login_token(self, user: str, rights: Rights | None, lifetime: float) -> Token:
        """Issue a login token. If `rights` is None, it always has its user's current rights."""
        claims: dict[str, Any] = {"sub": user, "aud": DEFAULT_AUDIENCE}
        if rights is not None:
            rights = rights.checked(self._limits)
            claims |= {"acl": write_acl(rights), "purposes": rights.purposes, "reserve": rights.reserve}
        return await self._issue(user, claims, lifetime)

    async def paper_token(
        self,
        user: str,
        url: str,
        topic: str,
        action: str,
        lifetime: float,
        more: Mapping[str, Any],
        *,
        add_user: bool = True,
    ) -> Token:
        """Issue a token for one action on one topic, in the token paper's format."""
        claims = {"systemName": user, "resourceUrl": f"{url}#{topic}", "action": action, **more}
        return await self._issue(user, claims, lifetime, add_user=add_user)

    async def public_keys(self) -> Issuer:
        """Return this server as an issuer, with the current signing key first."""
        await self._signing_key()
        return self._directory.issuers[OWN_ISSUER]

    async def rotate(self, *, keep_earlier: bool) -> None:
        async with self._lock:
            await self._make_key(keep_earlier=keep_earlier)

    async def _issue(
        self, user: str, claims: dict[str, Any], lifetime: float, *, add_user: bool = True
    ) -> Token:
        if not 0 < lifetime <= MAX_LIFETIME:
            raise refused("a token must last for more than no time, and at most 10 years")
        key = await self._signing_key()
        account = await self._users.ensure(user) if add_user else self._users.find(user)
        if account.status is not Status.ACTIVE:
            raise refused(f"{quoted(user)} is {account.status}")
        now, token_id = self._time_of_day(), secrets.token_hex(16)
        expires_at = math.ceil(now + lifetime)
        claims |= {"iss": self.name, "iat": int(now), "exp": expires_at, "jti": token_id}
        claims |= {"rev": account.created, "v": FORMAT_VERSION}
        header = {"alg": ALGORITHM, "typ": "JWT", "kid": key.thumbprint(), "iss": self.name}
        registry = jws.JWSRegistry(algorithms=[ALGORITHM], strict_check_header=False)
        payload = json.dumps(claims, separators=(",", ":"))
        text = await self._workers.run(lambda: jws.serialize_compact(header, payload, key, registry=registry))
        if len(text) > self._limits.token_size:
            raise refused(
                f"the token would be longer than {self._limits.token_size} bytes (limits.token_size)"
            )
        return Token(text, token_id, expires_at)

    async def _signing_key(self) -> RSAKey:
        """Return the signing key. It is generated on first use, to keep start-up quick."""
        return await self._workers.run(_imported, self._directory.signing_key or await self._first_key())

    async def _first_key(self) -> str:
        async with self._lock:
            return self._directory.signing_key or await self._make_key(keep_earlier=False)

    async def _make_key(self, *, keep_earlier: bool) -> str:
        key = await asyncio.to_thread(lambda: RSAKey.generate_key(KEY_BITS, auto_kid=True))
        own = self._directory.issuers.get(OWN_ISSUER) or Issuer(OWN_ISSUER, ())
        keys = read_keys(json.dumps({**key.as_dict(private=False), "alg": ALGORITHM}), own)
        earlier = own.keys[:EARLIER_KEYS] if keep_earlier else ()
        pem = key.as_pem(private=True).decode()
        await self._confirm(PutIssuer(Issuer(OWN_ISSUER, (*keys, *earlier)), pem))
        return pem


@lru_cache(2)
def _imported(pem: str) -> RSAKey:
    return RSAKey.import_key(pem)
