"""`veilmq user` manages users and their rights."""

import secrets
import sys
from dataclasses import dataclass
from functools import partial
from getpass import getpass
from pathlib import Path
from typing import Annotated, Any

from cyclopts import App, Parameter

from veilmq.cli.changing import AS_USUAL, ChangeFlags
from veilmq.cli.common import (
    MAX_IMPORT_SIZE,
    Data,
    Json,
    call,
    print_import,
    print_list,
    split_commas,
    visible,
)
from veilmq.errors import SettingsError
from veilmq.text_file import read_text

user = App(name="user", help="Say who may connect, and what each may publish, read and declare.")


DefaultPurpose = Annotated[
    str | None,
    Parameter(
        help="Use this purpose for subscriptions that declare none. An empty value clears it. "
        "Default: the earlier one, or else the user's only purpose."
    ),
]


Roles = Annotated[
    list[str] | None,
    Parameter(
        help="Give the role auditor, consent-recorder or privacy-officer. Repeat for more. "
        "An empty value takes all roles away."
    ),
]


def _repeated(text: str) -> Parameter:
    return Parameter(help=f"{text} Repeat for more.")


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class RightsFlags:
    publish: Annotated[list[str] | None, _repeated("Allow publishing to this topic filter.")] = None
    subscribe: Annotated[list[str] | None, _repeated("Allow reading this topic filter.")] = None
    reserve: Annotated[list[str] | None, _repeated("Allow reserving this topic filter.")] = None
    deny: Annotated[list[str] | None, _repeated("Deny this topic filter, whatever else is allowed.")] = None
    purpose: Annotated[list[str] | None, _repeated("Allow declaring this purpose.")] = None

    def stated(self) -> dict[str, list[str]]:
        lists = {name: getattr(self, name) for name in ("publish", "subscribe", "reserve", "deny")}
        lists["purposes"] = self.purpose and split_commas(self.purpose)
        return {name: [] if given == [""] else given for name, given in lists.items() if given}


@user.command
def add(
    name: str,
    /,
    *,
    password: Annotated[str | None, Parameter(allow_leading_hyphen=True)] = None,
    no_password: bool = False,
    rights: RightsFlags | None = None,
    default_purpose: DefaultPurpose = None,
    role: Roles = None,
    admin: bool = False,
    flags: ChangeFlags = AS_USUAL,
) -> None:
    """Add a user, or replace all of a user's rights. Adding the first user makes a login necessary.

    Args:
        name: The user has this name, which is also the common name in the user's certificate.
        password: Set this password, which `ps` can show. Default: ask, or read standard input.
        no_password: Do not ask for a password. A new user then logs in by certificate or token, and an
            existing user keeps the password.
        admin: Let the user give every command, and use the admin API.
    """
    existed = bool(call(flags.data, "GET", "users", name=name))
    if password is None and not no_password:
        password = None if flags.dry_run else _ask_password(may_keep=existed)
    body = {"name": name, "password": password, "admin": admin, **(rights or RightsFlags()).stated()}
    body |= {"default_purpose": default_purpose, "roles": _roles(role)}
    flags.change(partial(_report, "Replaced" if existed else "Added"), "PUT", "users", body)


@user.command
def edit(
    name: str,
    /,
    *,
    rights: RightsFlags | None = None,
    default_purpose: DefaultPurpose = None,
    role: Roles = None,
    admin: Annotated[bool | None, Parameter(negative="--no-admin")] = None,
    flags: ChangeFlags = AS_USUAL,
) -> None:
    """Replace the lists of rights that are named, and keep the others. An empty value clears a list.

    Args:
        name: Change the user with this name.
        admin: Let the user give every command, and use the admin API.
    """
    given = {**(rights or RightsFlags()).stated(), "admin": admin, "default_purpose": default_purpose}
    if role is not None:
        given["roles"] = _roles(role)
    stated = {field: value for field, value in given.items() if value is not None}
    if not stated:
        raise SettingsError("name a right to change, such as --purpose billing")
    flags.change(partial(_report, "Changed"), "PATCH", "users", {"name": name, **stated})


@user.command(name="password")
def set_password(name: str, /, *, flags: ChangeFlags = AS_USUAL) -> None:
    """Ask for a new password, or read it from standard input. Connections made with the old one close.

    Args:
        name: Set the password of this user.
    """
    password = secrets.token_urlsafe() if flags.dry_run else _ask_password(may_keep=False)
    flags.change(f"Set the password of {name}", "PATCH", "users", {"name": name, "password": password})


@user.command(name="list")
def list_(*, as_json: Json = False, data: Data = None) -> None:
    """List the users."""
    users = call(data, "GET", "users")
    rows = users if as_json else [{**one, "rights": _rights(one)} for one in users]
    empty = "No users. Add one with: veilmq user add NAME --subscribe FILTER"
    print_list(rows, ("name", "status", "rights"), empty, as_json=as_json)


@user.command
def suspend(name: str, /, *, flags: ChangeFlags = AS_USUAL) -> None:
    """Block a user until `veilmq user resume`.

    Args:
        name: Suspend this user. Name an outside issuer's user as ISSUER:NAME.
    """
    flags.change(f"Suspended {name}", "PUT", "users/status", {"name": name, "status": "suspended"})


@user.command
def resume(name: str, /, *, flags: ChangeFlags = AS_USUAL) -> None:
    """End a suspension. The user gets only what is published from now on.

    Args:
        name: Resume this user.
    """
    flags.change(f"Resumed {name}", "PUT", "users/status", {"name": name, "status": "active"})


@user.command
def revoke(name: str, /, *, flags: ChangeFlags = AS_USUAL) -> None:
    """Block a user permanently, and withhold everything that the user has published.

    Args:
        name: Revoke this user. Name an outside issuer's user as ISSUER:NAME.
    """
    flags.change(f"Revoked {name}, for good", "PUT", "users/status", {"name": name, "status": "revoked"})


@user.command
def remove(name: str, /, *, flags: ChangeFlags = AS_USUAL) -> None:
    """Delete a user and revoke their tokens. Their messages stay, and the name can be used again.

    Args:
        name: Delete this user.
    """
    flags.change(f"Removed {name}", "DELETE", "users", name=name)


@user.command(name="import")
def import_(
    *,
    mosquitto_passwords: Path | None = None,
    mosquitto_acl: Path | None = None,
    mosquitto_dynsec: Path | None = None,
    flags: ChangeFlags = AS_USUAL,
) -> None:
    """Import Mosquitto's users, passwords and rights. If any line is invalid, nothing is imported.

    Args:
        mosquitto_passwords: Read the users and their passwords from this Mosquitto password_file.
        mosquitto_acl: Read the users' rights from this Mosquitto acl_file.
        mosquitto_dynsec: Read users, groups and roles from this file of the dynamic security plugin.
    """
    files = {
        "mosquitto_passwords": mosquitto_passwords,
        "mosquitto_acl": mosquitto_acl,
        "mosquitto_dynsec": mosquitto_dynsec,
    }
    texts = {name: read_text(path, MAX_IMPORT_SIZE) for name, path in files.items() if path}
    if not texts:
        raise SettingsError(
            "give --mosquitto-passwords FILE, --mosquitto-acl FILE or both, or --mosquitto-dynsec FILE"
        )
    flags.show(partial(print_import, "users", dry_run=flags.dry_run), flags.submit("users/import", texts))


def _roles(flags: list[str] | None) -> list[str]:
    return list(filter(None, split_commas(flags)))


def _ask_password(*, may_keep: bool) -> str | None:
    if sys.stdin and sys.stdin.isatty():
        password = getpass("Password (empty keeps it): " if may_keep else "Password: ")
        if password and getpass("Again: ") != password:
            raise SettingsError("the two passwords differ")
    else:
        password = sys.stdin.readline(1 << 16).rstrip("\r\n").removeprefix("\ufeff") if sys.stdin else ""
    if not password and not may_keep:
        raise SettingsError(
            "no password was given: type one, or pipe it in. `user add` also has --no-password"
        )
    return password or None


def _report(verb: str, shown: dict[str, Any]) -> None:
    suspended = " (suspended)" if shown["status"] == "suspended" else ""
    print(visible(f"{verb} {shown['name']}{suspended}: {_rights(shown) or 'no rights'}"))


def _rights(shown: dict[str, Any]) -> str:
    kinds = ("publish", "subscribe", "reserve", "deny", "purposes")
    parts = [f"{kind} {', '.join(shown[kind])}" for kind in kinds if shown[kind]]
    for one in shown["restrictions"]:
        unless = f" unless {', '.join(one['unless'])}" if one["unless"] else ""
        parts.append(f"deny {one['action']} {one['filter']}{unless}")
    if shown["client_id"]:
        parts.append(f"only as client {shown['client_id']}")
    if shown["purposes"] and shown["purposes"] != [shown["default_purpose"]]:
        default = shown["default_purpose"]
        parts.append(f"default purpose {default}" if default else "no default purpose")
    parts += shown["roles"]
    if shown["admin"]:
        parts.append("admin")
    return "; ".join(parts)
