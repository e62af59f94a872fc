"""`veilmq token` issues, inspects and revokes tokens."""

import json
import re
import sys
from datetime import UTC, datetime
from typing import Literal

from cyclopts import App

from veilmq.cli.changing import AS_USUAL, ChangeFlags
from veilmq.cli.common import Data, Json, call, print_json, print_result, visible
from veilmq.cli.user import RightsFlags
from veilmq.errors import SettingsError, VeilmqError

_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86_400}
token = App(name="token", help="Issue, inspect and revoke tokens.")


@token.command
def issue(
    user: str,
    /,
    *,
    rights: RightsFlags | None = None,
    lifetime: str = "1h",
    form: Literal["login", "paper"] = "login",
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Print a token signed by this server. If no rights are given, it has the rights of its user.

    Args:
        user: Issue the token to this user. A user who does not exist is added, with no password and no
            rights.
        lifetime: The token is valid for this long, such as 90s, 15m, 12h or 30d.
        form: Choose `paper` for a token with one filter and one action, stated in the claims systemName and
            resourceUrl.
    """
    body = {"user": user, "lifetime": _seconds(lifetime), "form": form, **(rights or RightsFlags()).stated()}
    issued = call(data, "POST", "tokens", body)
    print_result(issued, issued["token"], as_json=as_json)


@token.command
def inspect(token: str | None = None, /, *, as_json: Json = False, data: Data = None) -> None:
    """Show a token's claims, and say whether a client could connect with it now.

    Args:
        token: Inspect this token. Default: standard input.
    """
    found = call(data, "POST", "tokens/inspect", {"token": _given(token)})
    if as_json:
        print_json(found)
    else:
        lines = {name: json.dumps(found[name]) for name in ("roles", "header", "claims") if found[name]}
        if found["principal"]:
            end = found["expires_at"]
            when = "never" if end is None else f"{datetime.fromtimestamp(end, UTC):%Y-%m-%d %H:%M:%S} UTC"
            lines = {"principal": found["principal"], "expires": when, **lines}
        for name, text in lines.items():
            print(visible(f"{name:<11}{text}"))
    if not found["valid"]:
        raise VeilmqError(found["reason"])
    if not as_json:
        print("The token is valid.")


@token.command
def revoke(token: str | None = None, /, *, issuer: str | None = None, flags: ChangeFlags = AS_USUAL) -> None:
    """Revoke one token. It stops working on open connections too.

    Args:
        token: Revoke this token, or the token with this id (jti). Default: standard input.
        issuer: The id belongs to a token of this issuer. Default: this server.
    """
    given = _given(token)
    whole = given.count(".") in (2, 4) and given.startswith("e")
    report = "Revoked the token" if whole else f"Revoked any token with the id {given}"
    flags.change(
        report, "POST", "tokens/revoke", {"token": given} if whole else {"id": given, "issuer": issuer}
    )


@token.command
def rotate(*, revoke_earlier: bool = False, flags: ChangeFlags = AS_USUAL) -> None:
    """Sign tokens with a new key from now on. Tokens signed with the three previous keys keep working.

    Args:
        revoke_earlier: Make every token issued so far stop working.
    """
    report = f"Signing with a new key. Earlier tokens {'are void' if revoke_earlier else 'keep working'}."
    flags.change(report, "POST", "tokens/rotate", {"revoke_earlier": revoke_earlier})


def _given(token: str | None) -> str:
    return (sys.stdin.read(1 << 19) if token in (None, "-") else token or "").strip()


def _seconds(text: str) -> float:
    found = re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]+)?) ?([smhd]?)", text.strip().lower())
    if not found:
        raise SettingsError(f"{visible(text)!r} is not a length of time: write 90s, 15m, 12h or 30d")
    return float(found[1]) * _SECONDS[found[2]]
