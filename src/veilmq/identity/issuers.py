"""Adds and removes outside token issuers, and refreshes their keys."""

import asyncio
import logging
import ssl
import time
from collections.abc import Callable

from msgspec.structs import replace

from veilmq.errors import NotFound, Refusal, Unreachable, VeilmqError, quoted, refused
from veilmq.fetching import check_url, fetch
from veilmq.identity.discovery import discover_keys
from veilmq.identity.keys import MAX_KEY_TEXT, read_keys
from veilmq.identity.users import Confirm, Lock
from veilmq.mqtt.codes import Reason
from veilmq.policy.access.accounts import OWN_ISSUER, ClaimValue, Issuer, Key, RoleMapping, check_name
from veilmq.policy.access.directory import Directory, PutIssuer, RemoveIssuer

MAX_ISSUERS = 256
MAX_ROLES = 256
REFRESH_SECONDS = 3600
UNKNOWN_KEY_SECONDS = 10
"""Tokens with unknown keys make at most one request to an issuer in this time."""

log = logging.getLogger("veilmq")


class Issuers:
    def __init__(
        self,
        directory: Directory,
        own_name: str,
        tls: Callable[[str | None], ssl.SSLContext],
        confirm: Confirm,
        lock: Lock,
    ) -> None:
        """`tls` builds a context that trusts the CA in a PEM text, or the system's CAs for None."""
        self._issuers = directory.issuers
        self._own_name = own_name
        self._tls = tls
        self._confirm = confirm
        self._lock = lock
        self._last_asked: dict[str, tuple[float, asyncio.Task[bool]]] = {}

    def outside(self) -> list[Issuer]:
        return [issuer for name, issuer in sorted(self._issuers.items()) if name != OWN_ISSUER]

    async def put(self, issuer: Issuer, key_text: str | None = None) -> Issuer:
        """Add or replace an issuer, with the keys in `key_text`, at its URL, or else found by discovery.

        Its roles stay mapped.
        """
        if check_name(issuer.name, "token issuer") == self._own_name:
            raise refused(f"{quoted(issuer.name)} is this server's own name as an issuer (issuer_name)")
        if key_text is None and issuer.url is None:
            issuer = replace(issuer, url=await self._discovered(issuer))
        try:
            keys = await self._fetched(issuer) if key_text is None else read_keys(key_text, issuer)
        except VeilmqError as error:
            raise refused(f"no keys were found: {error}") from None
        except Refusal as refusal:
            raise refused(f"the key cannot be used: {refusal.text}") from None
        issuer = replace(issuer, keys=keys)
        async with self._lock:
            if issuer.name not in self._issuers and len(self._issuers) >= MAX_ISSUERS:
                raise refused(f"there may be at most {MAX_ISSUERS} issuers")
            if earlier := self._issuers.get(issuer.name):
                issuer = replace(issuer, roles=earlier.roles)
            if issuer != earlier:
                await self._confirm(PutIssuer(issuer))
        return issuer

    async def remove(self, name: str) -> None:
        async with self._lock:
            await self._confirm(RemoveIssuer(self._find(name).name))

    async def put_role(self, name: str, mapping: RoleMapping) -> None:
        """Give rights to the holders of a role, in place of any that the role had."""
        check_name(mapping.role.claim, "claim")
        check_name(mapping.role.value, "role")
        if not (mapping.rights.publish or mapping.rights.subscribe):
            raise refused("a role needs topics of its own: give --publish or --subscribe")
        async with self._lock:
            issuer = self._find(name)
            others = [one for one in issuer.roles if one.role != mapping.role]
            if len(others) >= MAX_ROLES:
                raise refused(f"an issuer may have at most {MAX_ROLES} roles")
            roles = tuple(sorted([*others, mapping], key=lambda one: one.role))
            if roles != issuer.roles:
                await self._confirm(PutIssuer(replace(issuer, roles=roles)))

    async def remove_role(self, name: str, role: ClaimValue) -> None:
        async with self._lock:
            issuer = self._find(name)
            others = tuple(one for one in issuer.roles if one.role != role)
            if others == issuer.roles:
                what = f"{quoted(role.value)} in the claim {quoted(role.claim)}"
                raise NotFound(f"the issuer has no role {what}: see `veilmq issuer role list`")
            await self._confirm(PutIssuer(replace(issuer, roles=others)))

    async def look_for_new_key(self, name: str) -> None:
        """Refresh an issuer's keys for a token with an unknown key. Concurrent calls share a request."""
        asked_at, refresh = self._last_asked.get(name, (0.0, None))
        if refresh is None or (refresh.done() and time.monotonic() - asked_at > UNKNOWN_KEY_SECONDS):
            refresh = asyncio.create_task(self._refresh(name))
            self._last_asked[name] = time.monotonic(), refresh
        if not await asyncio.shield(refresh):
            text = f"the token's key is unknown, and the keys of {quoted(name)} cannot be renewed: try again"
            raise Refusal(Reason.SERVER_UNAVAILABLE, text)

    async def keep_fresh(self) -> None:
        while True:
            await asyncio.gather(*(self._refresh(issuer.name) for issuer in self.outside()))
            await asyncio.sleep(REFRESH_SECONDS)

    async def _refresh(self, name: str) -> bool:
        """Fetch an issuer's keys, and return whether they are now current."""
        issuer = self._issuers.get(name)
        if not (issuer and issuer.url):
            return True
        try:
            keys = await self._fetched(issuer)
            async with self._lock:
                latest = self._issuers.get(name)
                if keys != issuer.keys and latest and replace(latest, roles=issuer.roles) == issuer:
                    await self._confirm(PutIssuer(replace(latest, keys=keys)))
        except (VeilmqError, Refusal) as error:
            log.warning("the issuer %s keeps its last good keys: %s", quoted(name), error)
            return False
        return True

    def _find(self, name: str) -> Issuer:
        if name == OWN_ISSUER or name not in self._issuers:
            raise NotFound(f"there is no issuer {quoted(name)}: see `veilmq issuer list`")
        return self._issuers[name]

    async def _discovered(self, issuer: Issuer) -> str:
        try:
            return await asyncio.to_thread(lambda: discover_keys(issuer.name, self._tls(issuer.ca)))
        except VeilmqError as error:
            hint = "Give the issuer as its tokens state it in `iss`, or add --jwks URL or --public-key FILE"
            raise refused(f"discovery found no keys: {error}. {hint}") from None

    async def _fetched(self, issuer: Issuer) -> tuple[Key, ...]:
        url = check_url(issuer.url or "")
        status, body = await asyncio.to_thread(lambda: fetch(url, self._tls(issuer.ca), MAX_KEY_TEXT))
        if status != 200:
            hint = ": give the URL that it redirects to" if status // 100 == 3 else ""
            raise Unreachable(f"{url} answered with status {status}{hint}")
        if issuer.keys and b"".join(body.split()) == b'{"keys":[]}':
            return ()  # The issuer has withdrawn all of its keys.
        return read_keys(body.decode("utf-8-sig", errors="replace"), issuer)
