"""Tells separate gateways which keys are valid and which tokens are revoked.

Each answer is the whole state, so a gateway that has missed any number of them needs only the next.
"""

import asyncio
import hashlib
from collections import Counter
from contextlib import suppress
from typing import Any

from msgspec import Struct, json

from veilmq.errors import Refusal
from veilmq.identity.claims import by_holder
from veilmq.identity.service import Identity
from veilmq.identity.users import Confirm
from veilmq.policy.access.accounts import OWN_ISSUER, Account, Issuer, Status
from veilmq.policy.access.directory import DirectoryChange, PutAccounts, RemoveAccount, RevokeTokens
from veilmq.policy.access.service_registry import LONGEST_LIFETIME

FORMAT_VERSION = 1
MAX_WAIT = 30
MAX_WAITING = 256
MAX_WAITING_PER_CALLER = 16


class RevocationFeed(Struct, frozen=True):
    version: int
    tag: str
    issuer: str
    keys: list[dict[str, Any]]
    revoked: list[str]


def public_jwks(issuer: Issuer) -> list[dict[str, Any]]:
    return [{**key.jwk, "use": "sig", "alg": key.algorithms[0]} for key in issuer.keys]


class Revocations:
    def __init__(self, identity: Identity, instance: str, confirm: Confirm) -> None:
        self._confirm = confirm
        self._storing: set[asyncio.Task[None]] = set()
        self._directory = identity.directory
        self._token_issuer = identity.token_issuer
        self._time_of_day = identity.time_of_day
        self._instance = instance
        self._blocked = {
            self.holder(account)
            for account in self._directory.accounts.values()
            if account.status is not Status.ACTIVE
        }
        self._latest: RevocationFeed | None = None
        self._changed = asyncio.Event()
        self._waiting: Counter[str] = Counter()
        self._closed = False

    def holder(self, account: Account) -> str:
        """Return an id for the user's current active period. Resuming starts a new period."""
        period = json.encode([self._instance, account.name, account.created, account.since])
        return hashlib.blake2b(period, digest_size=12).hexdigest()

    def note(self, change: DirectoryChange) -> None:
        """Note a change just before it is applied, while a removed user is still known."""
        leaving = [change.name] if isinstance(change, RemoveAccount) else []
        if isinstance(change, PutAccounts):
            leaving = [account.name for account in change.accounts if account.status is not Status.ACTIVE]
        accounts = self._directory.accounts
        for holder in {self.holder(accounts[name]) for name in leaving if name in accounts} - self._blocked:
            self._blocked.add(holder)
            self._storing.add(task := asyncio.create_task(self._store(holder)))
            task.add_done_callback(self._storing.discard)
        if leaving or not isinstance(change, PutAccounts):
            self._latest = None
            self._wake()

    async def poll(self, caller: str, seen: str, wait: float) -> RevocationFeed | None:
        """Wait for a feed whose tag is not `seen`. Return None if there is none after `wait` seconds."""
        await self._token_issuer.public_keys()
        has_room = self._waiting.total() < MAX_WAITING and self._waiting[caller] < MAX_WAITING_PER_CALLER
        if self._feed().tag == seen and has_room and not self._closed:
            self._waiting += {caller: 1}
            try:
                with suppress(TimeoutError):
                    async with asyncio.timeout(wait):
                        await self._changed.wait()
            finally:
                self._waiting -= {caller: 1}
        latest = self._feed()
        return None if latest.tag == seen else latest

    def close(self) -> None:
        """End all long polls, so that they do not hold up a shutdown."""
        self._closed = True
        self._wake()

    async def _store(self, holder: str) -> None:
        """Store the revocation of an active period, so that it survives a resume or removal and a restart."""
        with suppress(Refusal):
            until = self._time_of_day() + LONGEST_LIFETIME
            await self._confirm(RevokeTokens(OWN_ISSUER, by_holder(holder), until))

    def _wake(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    def _feed(self) -> RevocationFeed:
        if self._latest is None:
            keys = public_jwks(self._directory.issuers[OWN_ISSUER])
            revoked = sorted({*self._directory.revoked_by(OWN_ISSUER), *map(by_holder, self._blocked)})
            tag = hashlib.blake2b(
                json.encode([self._token_issuer.name, keys, revoked]), digest_size=12
            ).hexdigest()
            self._latest = RevocationFeed(FORMAT_VERSION, tag, self._token_issuer.name, keys, revoked)
        return self._latest
