"""Checks passwords off the event loop. It caches successful logins, and throttles failed ones."""

import asyncio
import hashlib
import hmac
import secrets
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Hashable

from veilmq.errors import Refusal
from veilmq.identity import passwords
from veilmq.identity.workers import Workers
from veilmq.mqtt.codes import Reason
from veilmq.policy.access.accounts import MAX_NAME_LENGTH, Password
from veilmq.policy.access.directory import Directory

MAX_KEYS = 100_000


class Throttle:
    """A leaky bucket for each key, which allows a burst of failures and then a steady rate."""

    def __init__(self, burst: int, per_second: float, now: Callable[[], float] = time.monotonic) -> None:
        self._step = 1 / per_second
        self._slack = (burst - 1) * self._step
        self._now = now
        self._forgiven_at: OrderedDict[Hashable, float] = OrderedDict()

    def is_exhausted(self, key: Hashable) -> bool:
        return self._forgiven_at.get(key, 0) - self._now() > self._slack

    def charge(self, key: Hashable) -> None:
        self._forgiven_at[key] = max(self._forgiven_at.pop(key, 0), self._now()) + self._step
        if len(self._forgiven_at) > MAX_KEYS:
            self._forgiven_at.popitem(last=False)

    def refund(self, key: Hashable) -> None:
        if key in self._forgiven_at:
            self._forgiven_at[key] -= self._step
            if self._forgiven_at[key] <= self._now():
                del self._forgiven_at[key]


MAX_WAITING = 20_000


class Logins:
    def __init__(
        self, directory: Directory, hashers: Workers, upgrade: Callable[[str, Password], Awaitable[None]]
    ) -> None:
        self._directory = directory
        self._hashers = hashers
        self._upgrade = upgrade
        self._free_hashers = asyncio.Semaphore(hashers.count)
        self._by_user = Throttle(burst=10, per_second=1)
        """Failures count per name and address, so that a stranger cannot lock a user out."""
        self._by_address = Throttle(burst=100, per_second=5)
        self._secret = secrets.token_bytes(32)
        self._verified: dict[str, bytes] = {}
        """A keyed digest of each user's last successful login. It and its key stay in memory."""
        self._waiting: dict[tuple[str, bytes], asyncio.Task[str]] = {}

    def recall(self, name: str, plain: bytes, address: str) -> str | None:
        """Return the password's id if this login is cached, or None if it must be hashed."""
        if len(name) > MAX_NAME_LENGTH or len(plain) > passwords.MAX_PASSWORD_BYTES:
            raise _wrong()
        if self._by_user.is_exhausted((name, address)):
            raise _too_many()
        stored = self._stored(name)
        known = hmac.compare_digest(self._verified.get(name, b""), self._digest(plain, stored))
        return stored.id if stored and known else None

    def check(self, name: str, plain: bytes, address: str) -> asyncio.Future[str]:
        """Hash a login that is not cached. Concurrent attempts with the same login share one hash."""
        stored = self._stored(name)
        attempt = name, self._digest(plain, stored)
        if attempt not in self._waiting:
            # Charged in advance, or guesses sent all at once would each get a look at the cache.
            self._by_user.charge((name, address))
            if len(self._waiting) >= MAX_WAITING:
                raise Refusal(Reason.SERVER_BUSY, "too many logins are waiting: try again later")
            self._waiting[attempt] = task = asyncio.create_task(self._hash(name, plain, stored, address))
            task.add_done_callback(lambda _: self._waiting.pop(attempt))
        return asyncio.shield(self._waiting[attempt])

    async def close(self) -> None:
        waiting = list(self._waiting.values())
        for task in waiting:
            task.cancel()
        await asyncio.gather(*waiting, return_exceptions=True)

    async def _hash(self, name: str, plain: bytes, stored: Password | None, address: str) -> str:
        async with self._free_hashers:
            if self._by_address.is_exhausted(address):
                raise _too_many()
            password = await self._hashers.run(passwords.confirmed, plain, stored)
            if password is None:
                self._by_address.charge(address)
                raise _wrong()
        self._by_user.refund((name, address))
        self._verified[name] = self._digest(plain, password)
        if password is not stored:
            await self._upgrade(name, password)
        return password.id

    def _stored(self, name: str) -> Password | None:
        account = self._directory.accounts.get(name)
        return account.password if account else None

    def _digest(self, plain: bytes, stored: Password | None) -> bytes:
        salt = stored.id.encode() if stored else b""
        return hashlib.blake2b(plain, key=self._secret, salt=salt, digest_size=16).digest()


def _wrong() -> Refusal:
    """The refusal omits the name, since it is logged and people type passwords into the wrong field."""
    return Refusal(Reason.BAD_USER_NAME_OR_PASSWORD, "the user name or the password is wrong")


def _too_many() -> Refusal:
    return Refusal(Reason.CONNECTION_RATE_EXCEEDED, "too many logins have failed: wait, then try again")
