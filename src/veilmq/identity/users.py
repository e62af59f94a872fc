"""Makes every change to users. Each reads, checks and commits under one lock, so none undoes another."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AbstractAsyncContextManager, suppress
from typing import Any

from msgspec.structs import replace

from veilmq.errors import NotFound, Refusal, quoted, refused
from veilmq.identity import passwords
from veilmq.identity.mosquitto.files import MosquittoFiles
from veilmq.identity.workers import Workers
from veilmq.limits import Limits
from veilmq.policy.access.accounts import (
    ANONYMOUS,
    BRIDGE,
    IMPORTED_PATTERNS,
    Account,
    Password,
    Status,
    check_name,
    check_user_name,
    is_local,
    principal_name,
)
from veilmq.policy.access.directory import Directory, DirectoryChange, PutAccounts, RemoveAccount
from veilmq.policy.access.rights import Rights
from veilmq.store.committer import foresee

Confirm = Callable[[DirectoryChange], Awaitable[None]]
"""Returns once the change is on disk and in force."""
Lock = AbstractAsyncContextManager[None]
"""A lock that excludes all gateways that share the store."""


class Users:
    def __init__(
        self, directory: Directory, limits: Limits, hashers: Workers, confirm: Confirm, lock: Lock
    ) -> None:
        self._directory = directory
        self._accounts = directory.accounts
        self._limits = limits
        self._hashers = hashers
        self._confirm = confirm
        self.lock = lock
        self.after_removal: list[Callable[[str], Awaitable[None]]] = []
        """Callbacks that delete what is tied to a removed user's name, so that no new user inherits it."""
        self._upgrades: dict[str, Password] = {}

    def find(self, name: str) -> Account:
        if name != IMPORTED_PATTERNS and (account := self._accounts.get(name)):
            return account
        raise NotFound(f"there is no user {quoted(name)}: see `veilmq user list`")

    async def put(self, name: str, rights: Rights, password: str | None) -> Account:
        """Adds a user, or replaces one's rights. Without a password, an earlier one stays."""
        rights = rights.checked(self._limits)
        hashed = await self._hashed(check_user_name(name), password)
        async with self.lock:
            account = self._accounts.get(name) or Account(name)
            rights, kept = rights.after(account.rights), hashed or account.password
            return await self._save(replace(account, rights=rights, password=kept, imported=False))

    async def add_first_admin(self, name: str, password: str) -> bool:
        """Adds an admin, unless the store has ever had a user or an issuer. Returns whether it did."""
        hashed = await self._hashed(check_user_name(name), password)
        async with self.lock:
            if self._directory.closed:  # Another gateway has been quicker.
                return False
            await self._save(Account(name, Rights(admin=True), hashed))
            return True

    async def ensure(self, name: str) -> Account:
        """Return a user, adding it if need be, so that a token's holder can be suspended and revoked."""
        if account := self._accounts.get(check_user_name(name)):
            return account
        async with self.lock:
            return self._accounts.get(name) or await self._save(Account(name))

    async def edit(self, name: str, rights: Mapping[str, Any], password: str | None) -> Account:
        """Replaces only the rights that are named."""
        if not is_local(name) or (name == ANONYMOUS and password is not None):
            raise refused(
                f"{quoted(name)} is no local user: it has no password, and a token states its rights"
            )
        hashed = await self._hashed(name, password)
        async with self.lock:
            account = self.find(name)
            changed = account.rights.edited(rights, self._limits)
            return await self._save(replace(account, rights=changed, password=hashed or account.password))

    async def set_all(
        self, name: str, rights: Mapping[str, Any], password: str | None, status: Status
    ) -> Account:
        """Adds a user or changes one, in one step. An outside issuer's principal has only a status."""
        if not is_local(name):
            return await self.set_status(name, status)
        if name != ANONYMOUS or password or status is not Status.ACTIVE:
            check_user_name(name)
        hashed = await self._hashed(name, password)
        async with self.lock:
            account = self._accounts.get(name) or Account(check_user_name(name))
            changed, kept = account.rights.edited(rights, self._limits), hashed or account.password
            return await self._save(replace(account, rights=changed, password=kept, status=status))

    async def has_password(self, name: str, password: str) -> bool:
        hashed = await self._hashed(name, password)
        return name in self._accounts and self._accounts[name].password == hashed

    async def set_status(self, name: str, status: Status) -> Account:
        if name == ANONYMOUS:
            raise refused("anonymous clients are no user: set allow_anonymous = false to turn them away")
        async with self.lock:
            if not is_local(name) and name not in self._accounts:
                name = self._outside_principal(name)
                if name not in self._accounts:
                    return await self._save(Account(name, status=status))
            account = self.find(name)
            return account if account.status is status else await self._save(replace(account, status=status))

    async def remove(self, name: str) -> None:
        async with self.lock:
            _check_not_revoked(self.find(name))
            if not is_local(name):
                raise refused(f"{quoted(name)} belongs to an outside issuer: suspend or revoke it")
            await self._confirm(RemoveAccount(name))
        await self.forget(name)

    async def forget(self, name: str) -> None:
        """Run the `after_removal` callbacks. Call it after the removal, without holding the lock."""
        for end in self.after_removal:
            await end(name)

    async def import_mosquitto(self, files: MosquittoFiles, *, dry_run: bool) -> list[Account]:
        """Import all accounts or none, and return those that are added or changed."""
        for name, given in files.passwords.items():
            if isinstance(given, str) and (hashed := await self._hashed(name, given)):
                files.passwords[name] = hashed
        async with self.lock:
            accounts = await asyncio.to_thread(files.accounts, dict(self._accounts))
            self._check_room(sum(account.name not in self._accounts for account in accounts))
            if accounts:
                await (foresee if dry_run else self._confirm)(PutAccounts(tuple(accounts)))
            return [one for one in accounts if one.name != IMPORTED_PATTERNS]

    async def upgrade(self, name: str, password: Password) -> None:
        """Replace an imported hash with an Argon2id one. If the store fails, the old one still works."""
        self._upgrades[name] = password
        with suppress(Refusal):
            async with self.lock:
                upgrades, self._upgrades = self._upgrades, {}
                accounts = tuple(
                    replace(account, password=new)
                    for user, new in upgrades.items()
                    if (account := self._accounts.get(user))
                    and account.password
                    and account.password.id == new.id
                )
                if accounts:
                    await self._confirm(PutAccounts(accounts))

    def _outside_principal(self, given: str) -> str:
        """Normalise `ISSUER:NAME`, where both parts may contain colons."""
        if given.startswith(BRIDGE) and given in self._directory.built_in:
            return given
        issuers = [name for name in self._directory.issuers if name and given.startswith(f"{name}:")]
        if not issuers:
            raise NotFound(f"{quoted(given)} starts with no issuer's name: see `veilmq issuer list`")
        issuer = max(issuers, key=len)
        name = check_name(given.removeprefix(f"{issuer}:"))
        return principal_name(issuer, name) if ":" in name else given

    async def _hashed(self, name: str, password: str | None) -> Password | None:
        """Hash a password. An unchanged password keeps its id, so that nobody is disconnected."""
        if password is None:
            return None
        plain = passwords.checked_plain(password)
        earlier = account.password if (account := self._accounts.get(name)) else None
        same = earlier and await self._hashers.run(passwords.confirmed, plain, earlier)
        return same or await self._hashers.run(passwords.new_password, plain)

    async def _save(self, account: Account) -> Account:
        if earlier := self._accounts.get(account.name):
            _check_not_revoked(earlier)
        else:
            self._check_room(1)
        await self._confirm(PutAccounts((account,)))
        return self._accounts[account.name]

    def _check_room(self, added: int) -> None:
        if added and len(self._accounts) + added > self._limits.users:
            raise self._limits.exceeded("users")


def _check_not_revoked(account: Account) -> None:
    if account.status is Status.REVOKED:
        raise refused(f"{quoted(account.name)} is revoked, and that is final: use another name")
