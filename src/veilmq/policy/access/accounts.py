"""These are the stored records of users, of trusted token issuers, and of what a verified token grants."""

import re
from enum import StrEnum
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from veilmq.errors import quoted, refused
from veilmq.policy.access.rights import NO_RIGHTS, Rights

ANONYMOUS = "anonymous"
BRIDGE = "bridge:"
"""A bridge's principal is this, and then its name."""
IMPORTED_PATTERNS = ":mosquitto-patterns"
"""This account holds an imported access list's patterns for users imported later. Nobody can log in as it."""
SERVER_NAMES = frozenset(
    {":admin-token", ":console", ":geo", ":restore", ":server", ":source", ":subject", IMPORTED_PATTERNS}
)
"""The names under which the server itself acts."""
OWN_ISSUER = ""
"""This server's own issuer is kept under no name, so its public name can be a setting."""
MAX_NAME_LENGTH = 256
TOKEN_REVOKED = "the token has been revoked"
"""The Python client knows this reason, and fetches new tokens."""

_LIKE_AN_ESCAPE = re.compile("%(?=25|3A)")
_COMPACT_JOSE = re.compile(rb"e[wy][\w-]{10,}(?:\.[\w-]*){2}(?:(?:\.[\w-]*){2})?\s*")


class Status(StrEnum):
    ACTIVE = "active"
    SUSPENDED = "suspended"
    REVOKED = "revoked"


class Password(Struct, frozen=True):
    hash: str
    id: str
    """Identifies this password. It stays the same when an imported hash is upgraded."""

    def __repr__(self) -> str:
        return "Password(...)"


class Account(Struct, frozen=True, omit_defaults=True, gc=False):
    """A local user. An outside issuer's principal has one too, once it is suspended or revoked."""

    name: str
    rights: Rights = NO_RIGHTS
    password: Password | None = None
    status: Status = Status.ACTIVE
    created: int = 0
    """The revision that made it. Tokens issued to an earlier user of this name are void."""
    since: int = 0
    """The revision that ended its last suspension. It reads only what was published from then on."""
    imported: bool = False
    """Whether its topics come from Mosquitto's files, so that the next access list replaces them."""


class Key(Struct, frozen=True, omit_defaults=True):
    jwk: dict[str, Any]
    """A public key."""
    anchor: str
    """A digest of the key and its issuer's settings. A grant is valid only while its anchor is trusted."""
    algorithms: tuple[str, ...]


class ClaimValue(Struct, frozen=True, order=True):
    """A role, group or scope, as an issuer's tokens state it."""

    claim: str
    """The claim's path, such as `realm_access.roles`."""
    value: str


class RoleMapping(Struct, frozen=True):
    role: ClaimValue
    rights: Rights


class Issuer(Struct, frozen=True, omit_defaults=True):
    name: str
    keys: tuple[Key, ...]
    url: str | None = None
    """Where the keys are refreshed from."""
    ca: str | None = None
    """The CA certificate for `url` in PEM form, if it is not among the system's."""
    audience: str | None = None
    algorithms: tuple[str, ...] = ()
    """The algorithms that the operator allows. If there are none, each key's type decides."""
    roles: tuple[RoleMapping, ...] = ()

    def rights_by_role(self, grant: "Grant") -> list[Rights]:
        """The present rights of a token's roles, kept apart so that each has only its own purposes."""
        publish = tuple(rule for rule in grant.rights.publish_rules if not rule.allow)
        subscribe = tuple(rule for rule in grant.rights.subscribe_rules if not rule.allow)
        return [
            replace(one.rights, publish_rules=publish, subscribe_rules=subscribe)
            for one in self.roles
            if one.role in grant.roles
        ]


class Grant(Struct, frozen=True, omit_defaults=True):
    """The rights that one verified token gives."""

    id: str
    """A digest of what was signed. The token itself is kept nowhere."""
    issuer: str
    anchor: str
    principal: str
    user: str
    """The name as the issuer knows it: what `systemName` must be, and `${user}` is."""
    rights: Rights
    expires_at: float | None = None
    revocable_by: tuple[str, ...] = ()
    """Its token's id, and the authorization rule that it was issued under."""
    revision: int = 0
    """The revision at which the token was issued, if this server issued it."""
    stays: bool = False
    """Whether a persistent session keeps it. That is so for an added right, but not for a login token."""
    as_user: bool = False
    """Whether the token states no rights of its own, and takes those of its user."""
    not_before: float = 0
    """The start of an own token's validity, so that one issued under a fast clock does not last longer."""
    roles: tuple[ClaimValue, ...] = ()
    """Those of the token's roles that were mapped to rights when it was verified."""

    def has_expired(self, now: float) -> bool:
        return (self.expires_at is not None and self.expires_at <= now) or now < self.not_before


def principal_name(issuer: str, name: str) -> str:
    """Returns a unique name, `issuer:name` with colons escaped. A local user's name has no colon."""
    if issuer == OWN_ISSUER:
        return name
    return f"{issuer}:{_LIKE_AN_ESCAPE.sub('%25', name).replace(':', '%3A')}"


def looks_like_token(password: bytes) -> bool:
    return _COMPACT_JOSE.fullmatch(password) is not None


def is_local(name: str) -> bool:
    return ":" not in name


def check_name(name: str, what: str = "user") -> str:
    if not name or len(name) > MAX_NAME_LENGTH or not name.isprintable() or name != name.strip():
        rule = f"1 to {MAX_NAME_LENGTH} visible characters, with no space at either end"
        raise refused(f"{quoted(name)} cannot name a {what}: give {rule}")
    return name


def check_user_name(name: str) -> str:
    if not is_local(check_name(name)):
        text = f"{quoted(name)} cannot name a user: a colon marks the principals of outside issuers"
        raise refused(text)
    if name == ANONYMOUS:
        text = "the name 'anonymous' stands for clients with no login: set their rights under [anonymous]"
        raise refused(text)
    return name
