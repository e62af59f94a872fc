"""Reads the clients, groups and roles in the JSON file of Mosquitto's dynamic security plugin."""

import json
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, TypeVar

from msgspec import Struct, ValidationError, convert, field
from msgspec.structs import replace

from veilmq.errors import quoted, refused
from veilmq.identity.mosquitto.dynsec_roles import Defaults, Role, RoleRules, read_role, rights_of
from veilmq.identity.mosquitto.findings import Findings
from veilmq.identity.mosquitto.password_file import imported_hash
from veilmq.limits import Limits
from veilmq.policy.access.accounts import ANONYMOUS, Password
from veilmq.policy.access.rights import NO_RIGHTS, Rights

T = TypeVar("T")


class _RoleLink(Struct):
    name: str = field(name="rolename")
    priority: int = -1


class _Member(Struct):
    username: str
    priority: int = -1


class _Client(Struct):
    username: str
    clientid: str | None = None
    disabled: bool = False
    roles: tuple[_RoleLink, ...] = ()
    encoded_password: str = ""
    """Mosquitto 2.1 writes this, and 2.0 writes the next three."""
    password: str = ""
    salt: str = ""
    iterations: int = 0


class _Group(Struct):
    groupname: str
    roles: tuple[_RoleLink, ...] = ()
    clients: tuple[_Member, ...] = ()


class _Document(Struct):
    defaultaclaccess: Defaults = Defaults()
    clients: tuple[_Client, ...] = ()
    groups: tuple[_Group, ...] = ()
    roles: tuple[Role, ...] = ()
    anonymousgroup: str | None = None


class DynsecFile:
    for_others = NO_RIGHTS

    def __init__(self, text: str, limits: Limits, findings: Findings) -> None:
        self.passwords: dict[str, Password | str] = {}
        self.disabled: set[str] = set()
        self._findings = findings
        self._rights: dict[str, Rights] = {}
        document = _parse(text)
        roles = _by_name("role", ((one.rolename, one) for one in document.roles))
        self._roles = {name: read_role(role, limits, findings) for name, role in roles.items()}
        groups = _by_name("group", ((one.groupname, one) for one in document.groups))
        group_roles = {name: self._in_order(group.roles) for name, group in groups.items()}
        memberships: dict[str, list[tuple[int, str]]] = {}
        for group in document.groups:
            for member in group.clients:
                memberships.setdefault(member.username, []).append((-member.priority, group.groupname))
        rights_for = lru_cache(256)(rights_of)  # A fleet's devices mostly have the same roles.
        for name, client in _by_name("client", ((one.username, one) for one in document.clients)).items():
            with findings.at(f"client {quoted(name)}"):
                if findings.accepts_user(name):
                    held = self._in_order(client.roles)
                    held += [
                        role for _, one in sorted(memberships.get(name, ())) for role in group_roles[one]
                    ]
                    self._add(client, rights_for(tuple(held), document.defaultaclaccess))
        guest_roles = tuple(group_roles.get(document.anonymousgroup or "", ()))
        guests = rights_of(guest_roles, document.defaultaclaccess, anonymous=True)
        if guests.publish or guests.subscribe:
            self._rights[ANONYMOUS] = guests
        if document.clients and not document.defaultaclaccess.unsubscribe:
            findings.note("every client may unsubscribe, whatever defaultACLAccess says")

    @property
    def names(self) -> list[str]:
        return list(self._rights)

    def take_rights(self, name: str) -> Rights:
        return self._rights.pop(name, NO_RIGHTS)

    def _add(self, client: _Client, rights: Rights) -> None:
        name = client.username
        self._rights[name] = replace(rights, client_id=client.clientid) if client.clientid else rights
        if client.disabled:
            self.disabled.add(name)
        if client.encoded_password:
            self.passwords[name] = imported_hash(client.encoded_password)
        elif client.password:
            self.passwords[name] = imported_hash(f"$7${client.iterations}${client.salt}${client.password}")

    def _in_order(self, links: tuple[_RoleLink, ...]) -> list[RoleRules]:
        if missing := [quoted(one.name) for one in links if one.name not in self._roles]:
            self._findings.note("these roles are not defined, and give nothing, as in Mosquitto", *missing)
        ordered = sorted(links, key=lambda one: (-one.priority, one.name))
        return [self._roles[one.name] for one in ordered if one.name in self._roles]


def _parse(text: str) -> _Document:
    try:
        return convert(json.loads(text, object_pairs_hook=_as_the_plugin_reads), _Document)
    except (ValueError, ValidationError, RecursionError) as error:
        raise refused(f"nothing was imported: this is no dynamic security file: {error}") from None


def _as_the_plugin_reads(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Keys match in any letter case, and the first of two counts."""
    return {key.lower(): value for key, value in reversed(pairs)}


def _by_name(kind: str, named: Iterable[tuple[str, T]]) -> dict[str, T]:
    found: dict[str, T] = {}
    for name, one in named:
        if found.setdefault(name, one) is not one:
            raise refused(f"nothing was imported: the {kind} {quoted(name)} stands twice: keep one")
    return found
