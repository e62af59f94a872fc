"""`issuer` and `token`."""

import json
import re
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from cyclopts import App

from veilmq.cli.admin import call
from veilmq.cli.common import Data, Json, print_json, print_table, split_commas, visible
from veilmq.cli.users import RightsFlags
from veilmq.errors import SettingsError, VeilmqError
from veilmq.text_file import read_text

MAX_KEY_FILE = 256 << 10
_SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86_400}

issuer = App(name="issuer", help="Say whose tokens are trusted.")
token = App(name="token", help="Issue, inspect and revoke tokens.")


@issuer.command
def add(
    iss: str,
    /,
    *,
    public_key: Path | None = None,
    jwks: str | None = None,
    audience: str | None = None,
    algorithm: list[str] | None = None,
    ca_file: Path | None = None,
    data: Data = None,
) -> None:
    """Trust an issuer's tokens, or replace its keys. The first issuer ends the open mode.

    Args:
        iss: Its name, exactly as its tokens state it.
        public_key: A file with its public keys or its certificate, in PEM form, or a JWKS.
        jwks: The URL of its JWKS, or of Arrowhead's publickey route. Keys are refreshed from there.
        audience: What its tokens must have in `aud`. Default: veilmq, this gateway's URL, or none.
        algorithm: Accept only this algorithm. Repeat for more. Default: those usual for each key.
        ca_file: The authority that signed the certificate at the URL. Default: the system's.
    """
    if (public_key is None) == (jwks is None):
        raise SettingsError("give either --public-key PEM_FILE or --jwks URL")
    body = {"name": iss, "url": jwks, "audience": audience, "algorithms": split_commas(algorithm)}
    texts = {"public_key": public_key, "ca": ca_file}
    added = call(
        data, "PUT", "issuers", body | {k: read_text(v, MAX_KEY_FILE) for k, v in texts.items() if v}
    )
    print(visible(f"Trusting {iss}: keys: {added['keys']}, algorithms: {', '.join(added['algorithms'])}"))


@issuer.command(name="list")
def list_(*, as_json: Json = False, data: Data = None) -> None:
    """List the issuers."""
    issuers = call(data, "GET", "issuers")
    if as_json:
        print_json(issuers)
    elif issuers:
        rows = (
            (
                one["name"],
                one["audience"] or "",
                str(one["keys"]),
                ", ".join(one["algorithms"]),
                one["url"] or "",
            )
            for one in issuers
        )
        print_table(("ISSUER", "AUDIENCE", "KEYS", "ALGORITHMS", "URL"), rows)
    else:
        print("No issuers. Add one with: veilmq issuer add ISS --jwks URL")


@issuer.command
def remove(iss: str, /, *, data: Data = None) -> None:
    """Stop trusting an issuer. Its tokens stop working at once."""
    call(data, "DELETE", "issuers", name=iss)
    print(visible(f"Removed the issuer {iss}"))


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
    """Print a token signed by this server. With no rights given, it has whatever its user has.

    Args:
        user: Whose it is. A user who does not exist is added, with no password and no rights.
        lifetime: Such as 90s, 15m, 12h or 30d.
        form: `paper` makes one for a single filter and action, with systemName and resourceUrl.
    """
    body = {"user": user, "lifetime": _seconds(lifetime), "form": form, **(rights or RightsFlags()).stated()}
    issued = call(data, "POST", "tokens", body)
    print_json(issued) if as_json else print(issued["token"])


@token.command
def inspect(token: str | None = None, /, *, as_json: Json = False, data: Data = None) -> None:
    """Show a token's claims, and say whether a client could connect with it now.

    Args:
        token: The token. Default: standard input.
    """
    found = call(data, "POST", "tokens/inspect", {"token": _given(token)})
    if as_json:
        print_json(found)
    else:
        lines = {name: json.dumps(found[name]) for name in ("header", "claims") if found[name]}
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
def revoke(token: str | None = None, /, *, issuer: str | None = None, data: Data = None) -> None:
    """Make one token stop working, on live connections too.

    Args:
        token: The token, or its id (jti). Default: standard input.
        issuer: Whose id it is. Default: this server's.
    """
    given = _given(token)
    whole = given.count(".") in (2, 4) and given.startswith("e")
    call(data, "POST", "tokens/revoke", {"token": given} if whole else {"id": given, "issuer": issuer})
    print("Revoked the token" if whole else visible(f"Revoked any token with the id {given}"))


@token.command
def rotate(*, revoke_earlier: bool = False, data: Data = None) -> None:
    """Sign with a new key from now on. Tokens signed with the three before it keep working.

    Args:
        revoke_earlier: Make every token issued so far stop working.
    """
    call(data, "POST", "tokens/rotate", {"revoke_earlier": revoke_earlier})
    print(f"Signing with a new key. Earlier tokens {'are void' if revoke_earlier else 'keep working'}.")


def _given(token: str | None) -> str:
    return (sys.stdin.read(1 << 19) if token in (None, "-") else token or "").strip()


def _seconds(text: str) -> float:
    found = re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]+)?) ?([smhd]?)", text.strip().lower())
    if not found:
        raise SettingsError(f"{visible(text)!r} is not a length of time: write 90s, 15m, 12h or 30d")
    return float(found[1]) * _SECONDS[found[2]]
