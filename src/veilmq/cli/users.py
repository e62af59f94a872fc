"""`user`."""

import sys
from dataclasses import dataclass
from getpass import getpass
from pathlib import Path
from typing import Annotated, Any

from cyclopts import App, Parameter

from veilmq.cli.admin import call
from veilmq.cli.common import (
    MAX_IMPORT_SIZE,
    Data,
    Json,
    print_json,
    print_notes,
    print_table,
    split_commas,
    visible,
)
from veilmq.errors import SettingsError
from veilmq.text_file import read_text

user = App(name="user", help="Say who may connect, and what each may publish, read and declare.")


DefaultPurpose = Annotated[
    str | None,
    Parameter(
        help="The purpose of a subscription that states none. An empty value clears it. "
        "Default: the earlier one, or else the user's only purpose."
    ),
]


def _repeated(text: str) -> Parameter:
    return Parameter(help=f"{text} Repeat for more.")


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class RightsFlags:
    publish: Annotated[list[str] | None, _repeated("A filter to publish to, such as 'fleet/${user}/#'.")] = (
        None
    )
    subscribe: Annotated[list[str] | None, _repeated("A filter to read.")] = None
    reserve: Annotated[list[str] | None, _repeated("A filter to reserve.")] = None
    deny: Annotated[list[str] | None, _repeated("A filter that is closed, whatever is granted.")] = None
    purpose: Annotated[list[str] | None, _repeated("A purpose that may be declared.")] = None

    def stated(self) -> dict[str, list[str]]:
        lists = {
            "publish": self.publish,
            "subscribe": self.subscribe,
            "reserve": self.reserve,
            "deny": self.deny,
        }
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
    admin: bool = False,
    data: Data = None,
) -> None:
    """Add a user, or replace all of a user's rights. The first one ends the open mode.

    Args:
        name: The user name, which is also the common name in the user's certificate.
        password: Others on this machine can see it here. Default: ask, or read standard input.
        no_password: Do not ask: the user logs in by certificate or token, or keeps the password.
        admin: May give every command, and use the admin API.
    """
    existed = bool(call(data, "GET", "users", name=name))
    if password is None and not no_password:
        password = _ask_password(may_keep=existed)
    body = {"name": name, "password": password, "admin": admin, **(rights or RightsFlags()).stated()}
    body["default_purpose"] = default_purpose
    _report("Replaced" if existed else "Added", call(data, "PUT", "users", body))


@user.command
def edit(
    name: str,
    /,
    *,
    rights: RightsFlags | None = None,
    default_purpose: DefaultPurpose = None,
    admin: Annotated[bool | None, Parameter(negative="--no-admin")] = None,
    data: Data = None,
) -> None:
    """Replace the lists of rights that are named, and keep the others. An empty value clears a list.

    Args:
        name: The user.
        admin: May give every command, and use the admin API.
    """
    given = {**(rights or RightsFlags()).stated(), "admin": admin, "default_purpose": default_purpose}
    stated = {field: value for field, value in given.items() if value is not None}
    if not stated:
        raise SettingsError("name a right to change, such as --purpose billing")
    _report("Changed", call(data, "PATCH", "users", {"name": name, **stated}))


@user.command(name="password")
def set_password(name: str, /, *, data: Data = None) -> None:
    """Ask for a new password, or read it from standard input. Connections made with the old one close."""
    call(data, "PATCH", "users", {"name": name, "password": _ask_password(may_keep=False)})
    print(visible(f"Set the password of {name}"))


@user.command(name="list")
def list_(*, as_json: Json = False, data: Data = None) -> None:
    """List the users."""
    users = call(data, "GET", "users")
    if as_json:
        print_json(users)
    elif users:
        print_table(
            ("NAME", "STATUS", "RIGHTS"), ((one["name"], one["status"], _rights(one)) for one in users)
        )
    else:
        print("No users. Add one with: veilmq user add NAME --subscribe FILTER")


@user.command
def suspend(name: str, /, *, data: Data = None) -> None:
    """Shut a user out until `resume`. An outside issuer's principal is named ISSUER:NAME."""
    _set_status(name, "suspended", data, "Suspended {}")


@user.command
def resume(name: str, /, *, data: Data = None) -> None:
    """End a suspension. The user gets only what is published from now on."""
    _set_status(name, "active", data, "Resumed {}")


@user.command
def revoke(name: str, /, *, data: Data = None) -> None:
    """Shut a user out for good, and withhold whatever that user has published."""
    _set_status(name, "revoked", data, "Revoked {}, for good")


@user.command
def remove(name: str, /, *, data: Data = None) -> None:
    """Delete a user and void their tokens. What they published stays, and the name can be used again."""
    call(data, "DELETE", "users", name=name)
    print(visible(f"Removed {name}"))


@user.command(name="import")
def import_(
    *,
    mosquitto_passwords: Path | None = None,
    mosquitto_acl: Path | None = None,
    dry_run: bool = False,
    data: Data = None,
) -> None:
    """Take over Mosquitto's users with their passwords and rights: all of them, or none.

    Args:
        mosquitto_passwords: Its password_file.
        mosquitto_acl: Its acl_file.
        dry_run: Check the files, and change nothing.
    """
    files = {"mosquitto_passwords": mosquitto_passwords, "mosquitto_acl": mosquitto_acl}
    texts = {name: read_text(path, MAX_IMPORT_SIZE) for name, path in files.items() if path}
    if not texts:
        raise SettingsError("give --mosquitto-passwords FILE, --mosquitto-acl FILE, or both")
    result = call(data, "POST", "users/import", {**texts, "dry_run": dry_run})
    verb = "Would import" if dry_run else "Imported"
    print(f"{verb} users: {result['added']} new, {result['changed']} changed")
    print_notes(result["notes"])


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


def _set_status(name: str, status: str, data: Path | None, outcome: str) -> None:
    call(data, "PUT", "users/status", {"name": name, "status": status})
    print(visible(outcome.format(name)))


def _report(verb: str, shown: dict[str, Any]) -> None:
    suspended = " (suspended)" if shown["status"] == "suspended" else ""
    print(visible(f"{verb} {shown['name']}{suspended}: {_rights(shown) or 'no rights'}"))


def _rights(shown: dict[str, Any]) -> str:
    kinds = ("publish", "subscribe", "reserve", "deny", "purposes")
    parts = [f"{kind} {', '.join(shown[kind])}" for kind in kinds if shown[kind]]
    if shown["purposes"] and shown["purposes"] != [shown["default_purpose"]]:
        parts.append(
            f"default purpose {shown['default_purpose']}"
            if shown["default_purpose"]
            else "no default purpose"
        )
    if shown["admin"]:
        parts.append("admin")
    return "; ".join(parts)
