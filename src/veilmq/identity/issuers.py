"""Adds and removes outside token issuers, and refreshes their keys."""

import asyncio
import logging
import ssl
import time
from collections.abc import Callable

from msgspec.structs import replace

from veilmq.errors import NotFound, Refusal, Unreachable, VeilmqError, quoted, refused
from veilmq.fetching import check_url, fetch
from veilmq.identity.keys import MAX_KEY_TEXT, read_keys
from veilmq.identity.users import Confirm, Lock
from veilmq.mqtt.codes import Reason
from veilmq.policy.access.accounts import OWN_ISSUER, Issuer, Key, check_name
from veilmq.policy.access.directory import Directory, PutIssuer, RemoveIssuer

MAX_ISSUERS = 256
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
        """Add or replace an issuer, with the keys in `key_text` or else those at its URL."""
        if check_name(issuer.name, "token issuer") == self._own_name:
            raise refused(f"{quoted(issuer.name)} is this server's own name as an issuer (issuer_name)")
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
            if issuer != self._issuers.get(issuer.name):
                await self._confirm(PutIssuer(issuer))
        return issuer

    async def remove(self, name: str) -> None:
        async with self._lock:
            if name == OWN_ISSUER or name not in self._issuers:
                raise NotFound(f"there is no issuer {quoted(name)}: see `veilmq issuer list`")
            await self._confirm(RemoveIssuer(name))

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
                if keys != issuer.keys and self._issuers.get(name) is issuer:
                    await self._confirm(PutIssuer(replace(issuer, keys=keys)))
        except (VeilmqError, Refusal) as error:
            log.warning("the issuer %s keeps its last good keys: %s", quoted(name), error)
            return False
        return True

    async def _fetched(self, issuer: Issuer) -> tuple[Key, ...]:
        url = check_url(issuer.url or "")
        status, body = await asyncio.to_thread(lambda: fetch(url, self._tls(issuer.ca), MAX_KEY_TEXT))
        if status != 200:
            hint = ": give the URL that it redirects to" if status // 100 == 3 else ""
            raise Unreachable(f"{url} answered with status {status}{hint}")
        if issuer.keys and b"".join(body.split()) == b'{"keys":[]}':
            return ()  # The issuer has withdrawn all of its keys.
        return read_keys(body.decode("utf-8-sig", errors="replace"), issuer)
