"""Finds the roles, groups and scopes in a token that its issuer's mappings give rights to."""

from collections.abc import Iterator
from typing import Any

from veilmq.identity.envelope import invalid
from veilmq.policy.access.accounts import ClaimValue, Issuer

_SEPARATED_BY_SPACES = ("scope", "scp")


def roles_in(claims: dict[str, Any], issuer: Issuer) -> tuple[ClaimValue, ...]:
    stated = {path: set(_values(claims, path)) for path in {one.role.claim for one in issuer.roles}}
    roles = tuple(one.role for one in issuer.roles if one.role.value in stated[one.role.claim])
    if roles and "aud" not in claims:
        # An issuer writes a user's roles into its tokens for every application, not only for this one.
        raise invalid("it has roles but no audience (aud): have its issuer name this gateway there")
    return roles


def _values(claims: dict[str, Any], path: str) -> Iterator[str]:
    for found in _at(claims, path):
        if isinstance(found, list):
            yield from (one for one in found if isinstance(one, str))
        elif isinstance(found, str):
            yield from found.split(" ") if path in _SEPARATED_BY_SPACES else [found]


def _at(fields: dict[str, Any], path: str) -> Iterator[Any]:
    """Follow a dotted path. A name in it may have dots of its own, as a client id or a URL does."""
    for name, value in fields.items():
        if name == path:
            yield value
        elif isinstance(value, dict) and path.startswith(f"{name}."):
            yield from _at(value, path[len(name) + 1 :])
