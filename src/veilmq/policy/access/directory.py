"""`Directory` holds the users, issuers and revoked tokens, and gives each principal its rights."""

from collections import Counter
from copy import copy
from dataclasses import dataclass, field
from typing import assert_never

from msgspec.structs import replace

from veilmq.errors import Refusal
from veilmq.mqtt.codes import Reason
from veilmq.policy.access.accounts import (
    ANONYMOUS,
    BRIDGE,
    IMPORTED_PATTERNS,
    OWN_ISSUER,
    TOKEN_REVOKED,
    Account,
    Grant,
    Issuer,
    Status,
    is_local,
)
from veilmq.policy.access.principals import Method, Principal
from veilmq.policy.access.rights import Rights


@dataclass(frozen=True, slots=True)
class PutAccounts:
    accounts: tuple[Account, ...]


@dataclass(frozen=True, slots=True)
class RemoveAccount:
    name: str


@dataclass(frozen=True, slots=True)
class PutIssuer:
    issuer: Issuer
    signing_key: str | None = field(default=None, repr=False)
    """The private key in PEM form. Only this server's own issuer has one."""


@dataclass(frozen=True, slots=True)
class RemoveIssuer:
    name: str


@dataclass(frozen=True, slots=True)
class RevokeTokens:
    issuer: str
    id: str
    """A grant's own id, or one of its `revocable_by`."""
    until: float | None = None
    """The time by which all these tokens have expired, so that the record can be deleted."""


DirectoryChange = PutAccounts | RemoveAccount | PutIssuer | RemoveIssuer | RevokeTokens


def closes(change: DirectoryChange) -> bool:
    """Whether the change ends open mode. The first user or outside issuer does so permanently."""
    is_outside_issuer = isinstance(change, PutIssuer) and change.issuer.name != OWN_ISSUER
    if isinstance(change, PutAccounts):  # A suspended bridge has an account, but is no user.
        return not change.accounts or not all(one.name.startswith(BRIDGE) for one in change.accounts)
    return is_outside_issuer


def settled(account: Account, earlier: Account | None, revision: int) -> Account:
    """Returns the account as it is stored at this revision. Nothing undoes a revocation."""
    if earlier is None:
        return replace(account, created=revision, since=0)
    if earlier.status is Status.REVOKED:
        return earlier
    resumed = earlier.status is Status.SUSPENDED and account.status is Status.ACTIVE
    since = revision if resumed else max(earlier.since, account.since)
    return replace(account, rights=account.rights.after(earlier.rights), created=earlier.created, since=since)


@dataclass(slots=True)
class DirectoryState:
    closed: bool = False
    accounts: dict[str, Account] = field(default_factory=dict)
    issuers: dict[str, Issuer] = field(default_factory=dict)
    revoked_tokens: set[tuple[str, str]] = field(default_factory=set)
    signing_key: str | None = field(default=None, repr=False)


@dataclass(frozen=True, slots=True)
class AnonymousAccess:
    """The rights of anonymous clients. None refuses them."""

    while_open: Rights | None = None
    once_closed: Rights | None = None
    configured: bool = False
    """Whether the configuration states them, which then wins over an imported access list."""


class Directory:
    def __init__(self, state: DirectoryState, guests: AnonymousAccess) -> None:
        self.closed = state.closed
        self.accounts = state.accounts
        self.issuers = state.issuers
        self.signing_key = state.signing_key
        self.revoked = {name for name, account in self.accounts.items() if account.status is Status.REVOKED}
        self.purposes = Counter(one for account in self.accounts.values() for one in account.rights.purposes)
        """How many users have each purpose, so that a check of spelling need not look at every user."""
        self._revoked_tokens = state.revoked_tokens
        self._guests = guests
        self.built_in: dict[str, Rights] = {}
        """The server's own clients. Their names have a colon, as no user's can."""

    def copy(self) -> "Directory":
        directory = copy(self)
        directory.accounts, directory.issuers = self.accounts.copy(), self.issuers.copy()
        directory.revoked, directory.purposes = self.revoked.copy(), self.purposes.copy()
        directory._revoked_tokens = self._revoked_tokens.copy()
        return directory

    @property
    def user_count(self) -> int:
        return len(self.accounts) - (IMPORTED_PATTERNS in self.accounts)

    @property
    def anonymous_rights(self) -> Rights | None:
        if not self.closed:
            return self._guests.while_open
        imported = self.accounts.get(ANONYMOUS)
        return imported.rights if imported and self.honours_imported_guests else self._guests.once_closed

    @property
    def honours_imported_guests(self) -> bool:
        return self._guests.once_closed is not None and not self._guests.configured

    def stand_in(self, name: str, client_id: str) -> Principal:
        """A principal like the one that this name gets at login. It has no rights until it is refreshed."""
        if name == ANONYMOUS:
            return Principal(name, Method.ANONYMOUS, client_id)
        if name in self.built_in:
            return Principal(name, Method.BUILT_IN, client_id)
        return Principal(name, Method.CERTIFICATE if is_local(name) else Method.TOKEN, client_id)

    def revoked_by(self, issuer: str) -> set[str]:
        return {token_id for name, token_id in self._revoked_tokens if name == issuer}

    def refresh(self, principal: Principal, now: float) -> None:
        """Updates the principal's rights. If it may not connect, it gets none and `Refusal` is raised."""
        principal.assume(())
        account = self.accounts.get(principal.name)
        rights = self._login_rights(principal, account)
        objection = None
        for grant in list(principal.grants.values()):
            if found := self.objection(grant, now):
                objection = found
                del principal.grants[grant.id]
        if principal.method is Method.TOKEN and not principal.grants:
            raise objection or Refusal(Reason.NOT_AUTHORIZED, "the connection has no token")
        if account and is_local(principal.name) and principal.name != ANONYMOUS:
            if principal.account_created not in (None, account.created):
                raise Refusal(Reason.NOT_AUTHORIZED, f"the user {principal.name!r} has been removed")
            principal.account_created = account.created
        principal.since = account.since if account else 0
        for grant in principal.grants.values():
            if grant.roles:
                rights += self.issuers[grant.issuer].rights_by_role(grant)
        principal.assume([*rights, *(_rights_of(grant, account) for grant in principal.grants.values())])

    def objection(self, grant: Grant, now: float) -> Refusal | None:
        if cause := self.withdrawn(grant):
            return Refusal(Reason.NOT_AUTHORIZED, cause)
        if grant.has_expired(now):
            return Refusal(Reason.NOT_AUTHORIZED, "the token has expired: get a new one")
        return None

    def check_client_id(self, principal: Principal) -> None:
        account = self.accounts.get(principal.name)
        if account and account.rights.client_id not in ("", principal.client_id):
            principal.assume(())
            raise Refusal(Reason.NOT_AUTHORIZED, f"{principal.name} may not connect with this client id")

    def withdrawn(self, grant: Grant) -> str | None:
        """Why the grant has been revoked, or None. Expiry is not checked."""
        if not self.trusts_key_of(grant):
            return "the key that signed the token is no longer trusted: get a new token"
        if any((grant.issuer, one) in self._revoked_tokens for one in (grant.id, *grant.revocable_by)):
            return TOKEN_REVOKED
        account = self.accounts.get(grant.principal)
        if is_local(grant.principal) and (account is None or grant.revision < account.created):
            return "the token's user has been removed"
        return None

    def trusts_key_of(self, grant: Grant) -> bool:
        issuer = self.issuers.get(grant.issuer)
        return issuer is not None and any(key.anchor == grant.anchor for key in issuer.keys)

    def may_return(self, name: str) -> bool:
        """Whether the principal could connect again. If not, it has no claim to its client ids."""
        if name == ANONYMOUS:
            return self.anonymous_rights is not None
        if name in self.revoked:
            return False
        if name in self.built_in or name.startswith(BRIDGE):  # Another gateway may have that bridge.
            return True
        return name in self.accounts if is_local(name) else name.rpartition(":")[0] in self.issuers

    def apply(self, change: DirectoryChange, revision: int) -> None:
        self.closed |= closes(change)
        match change:
            case PutAccounts(accounts):
                for given in accounts:
                    earlier = self.accounts.get(given.name)
                    self.accounts[given.name] = account = settled(given, earlier, revision)
                    self.purposes.update(account.rights.purposes)
                    self._uncount(earlier)
                    if given.status is Status.REVOKED:
                        self.revoked.add(given.name)
            case RemoveAccount(name):
                if name not in self.revoked:
                    self._uncount(self.accounts.pop(name, None))
            case PutIssuer(issuer, signing_key):
                self.issuers[issuer.name] = issuer
                self.signing_key = signing_key or self.signing_key
            case RemoveIssuer(name):
                self.issuers.pop(name, None)
            case RevokeTokens(issuer_name, token_id):
                self._revoked_tokens.add((issuer_name, token_id))
            case _:
                assert_never(change)

    def _uncount(self, account: Account | None) -> None:
        for purpose in account.rights.purposes if account else ():
            self.purposes[purpose] -= 1
            if not self.purposes[purpose]:
                del self.purposes[purpose]

    def _login_rights(self, principal: Principal, account: Account | None) -> list[Rights]:
        if principal.method is Method.ANONYMOUS:
            if rights := self.anonymous_rights:
                return [rights]
            text = "this server needs a login: give a user name and password, a certificate or a token"
            raise Refusal(Reason.NOT_AUTHORIZED, text)
        if account and account.status is not Status.ACTIVE:
            raise Refusal(Reason.NOT_AUTHORIZED, f"{principal.name} is {account.status}")
        if principal.method is Method.BUILT_IN:
            return [self.built_in[principal.name]]
        if principal.method is Method.TOKEN:
            if principal.name in self.built_in:
                raise Refusal(
                    Reason.NOT_AUTHORIZED, f"{principal.name} is a bridge: rename the token's issuer"
                )
            return []
        if account is None or principal.name == ANONYMOUS or not is_local(principal.name):
            raise Refusal(Reason.NOT_AUTHORIZED, f"there is no user {principal.name!r}")
        password_id = account.password and account.password.id
        if principal.method is Method.PASSWORD and principal.password_id != password_id:
            raise Refusal(Reason.NOT_AUTHORIZED, f"the password of {principal.name} has been changed")
        return [account.rights]


def _rights_of(grant: Grant, account: Account | None) -> Rights:
    """Returns the rights that a token gives, to which its user's denials always apply."""
    if account is None:
        return grant.rights
    if grant.as_user:
        return account.rights
    deny = *account.rights.deny, *grant.rights.deny
    return replace(grant.rights, deny=deny, restrictions=account.rights.restrictions)
