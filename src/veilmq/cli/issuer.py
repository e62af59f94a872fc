"""`veilmq issuer` manages the outside issuers whose tokens are trusted."""

import shlex
from pathlib import Path
from typing import Any

from cyclopts import App

from veilmq.cli.changing import AS_USUAL, ChangeFlags, say
from veilmq.cli.common import Data, Json, call, print_list, split_commas
from veilmq.errors import SettingsError
from veilmq.text_file import read_text

MAX_KEY_FILE = 256 << 10

issuer = App(name="issuer", help="Say whose tokens are trusted.")
role = App(name="role", help="Map an issuer's roles, groups and scopes to rights.")
issuer.command(role)

_WHERE_ROLES_ARE = """\
  Keycloak: CLAIM is realm_access.roles, resource_access.CLIENT.roles or groups.
    Add an Audience mapper to the client, and give its value here as --audience.
  Entra ID: CLAIM is roles, groups or scp.
    Give the client id of the gateway's app registration here as --audience."""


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
    flags: ChangeFlags = AS_USUAL,
) -> None:
    """Trust an issuer's tokens, or replace its keys. Adding the first issuer makes a login necessary.

    Args:
        iss: Give the issuer's name exactly as its tokens state it. If that is the URL of an OpenID
            Connect provider, its keys are found by discovery.
        public_key: Read the issuer's keys from this file, which holds PEM keys, a certificate or a JWKS.
        jwks: Fetch and refresh the issuer's keys from this URL, which serves a JWKS or is Arrowhead's
            publickey route.
        audience: Require this value in a token's `aud` claim. Default: veilmq, this gateway's URL, or none.
        algorithm: Accept only this signature algorithm. Repeat for more. Default: those usual for each key.
        ca_file: Trust the CA certificate in this file when fetching keys. Default: the system's.
    """
    can_discover = iss.lower().startswith(("https://", "http://"))
    if (public_key and jwks) or not (public_key or jwks or can_discover):
        raise SettingsError("give either --public-key PEM_FILE or --jwks URL")
    body = {"name": iss, "url": jwks, "audience": audience, "algorithms": split_commas(algorithm)}
    files = {"public_key": public_key, "ca": ca_file}
    body |= {field: read_text(path, MAX_KEY_FILE) for field, path in files.items() if path}

    def report(added: dict[str, Any]) -> None:
        say(f"Trusting {iss}: keys: {added['keys']}, algorithms: {', '.join(added['algorithms'])}")
        if public_key is None and jwks is None:
            say(f"The keys are refreshed from {added['url']}")
            say("A token gets its rights from its `acl` claim, and from the roles that you map:")
            say(f"  veilmq issuer role add {shlex.quote(iss)} ROLE --claim CLAIM --subscribe FILTER")
            print(_WHERE_ROLES_ARE)

    flags.change(report, "PUT", "issuers", body)


@issuer.command(name="list")
def list_(*, as_json: Json = False, data: Data = None) -> None:
    """List the trusted issuers."""
    issuers = call(data, "GET", "issuers")
    rows = ({**one, "issuer": one["name"], "algorithms": ", ".join(one["algorithms"])} for one in issuers)
    columns = "issuer", "audience", "keys", "algorithms", "url"
    empty = "No issuers. Add one with: veilmq issuer add URL"
    print_list(issuers if as_json else list(rows), columns, empty, as_json=as_json)


@issuer.command
def remove(iss: str, /, *, flags: ChangeFlags = AS_USUAL) -> None:
    """Stop trusting an issuer. Its tokens stop working at once.

    Args:
        iss: Remove the issuer with this name.
    """
    flags.change(f"Removed the issuer {iss}", "DELETE", "issuers", name=iss)


@role.command(name="add")
def add_role(
    iss: str,
    name: str,
    /,
    *,
    claim: str,
    publish: list[str] | None = None,
    subscribe: list[str] | None = None,
    purpose: list[str] | None = None,
    flags: ChangeFlags = AS_USUAL,
) -> None:
    """Give rights to the holders of a role, group or scope, or replace those rights.

    Args:
        iss: The role is one of this issuer's.
        name: Give the role exactly as tokens state it.
        claim: Look for the role in this claim, such as roles, groups, scp or realm_access.roles.
        publish: Allow publishing to this topic filter. Repeat for more.
        subscribe: Allow reading this topic filter. Repeat for more.
        purpose: Allow declaring this purpose for the role's topics. Repeat for more.
    """
    rights = {"publish": publish or [], "subscribe": subscribe or [], "purposes": split_commas(purpose)}
    flags.change(
        f"Mapped {name} in the claim {claim}",
        "PUT",
        "issuers/roles",
        {"issuer": iss, "claim": claim, "role": name, **rights},
    )


@role.command(name="list")
def list_roles(*, as_json: Json = False, data: Data = None) -> None:
    """List the roles that are mapped to rights."""
    roles, rights = call(data, "GET", "issuers/roles"), ("publish", "subscribe", "purposes")
    rows = [{**one, **{kind: ", ".join(one[kind]) for kind in rights}} for one in roles]
    empty = "No roles. Map one with: veilmq issuer role add ISS ROLE --claim CLAIM --subscribe FILTER"
    print_list(roles if as_json else rows, ("issuer", "claim", "role", *rights), empty, as_json=as_json)


@role.command(name="remove")
def remove_role(iss: str, name: str, /, *, claim: str, flags: ChangeFlags = AS_USUAL) -> None:
    """Take a role's rights away at once, on live connections too.

    Args:
        iss: The role is one of this issuer's.
        name: Remove the rights of this role.
        claim: The role is mapped in this claim.
    """
    flags.change(
        f"Removed the rights of {name} in the claim {claim}",
        "DELETE",
        "issuers/roles",
        issuer=iss,
        claim=claim,
        role=name,
    )
