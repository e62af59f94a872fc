"""`veilmq issuer` manages the outside issuers whose tokens are trusted."""

from pathlib import Path

from cyclopts import App

from veilmq.cli.common import Data, Json, call, print_list, split_commas, visible
from veilmq.errors import SettingsError
from veilmq.text_file import read_text

MAX_KEY_FILE = 256 << 10

issuer = App(name="issuer", help="Say whose tokens are trusted.")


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
    """Trust an issuer's tokens, or replace its keys. Adding the first issuer makes a login necessary.

    Args:
        iss: Give the issuer's name exactly as its tokens state it.
        public_key: Read the issuer's keys from this file, which holds PEM keys, a certificate or a JWKS.
        jwks: Fetch and refresh the issuer's keys from this URL, which serves a JWKS or is Arrowhead's
            publickey route.
        audience: Require this value in a token's `aud` claim. Default: veilmq, this gateway's URL, or none.
        algorithm: Accept only this signature algorithm. Repeat for more. Default: those usual for each key.
        ca_file: Trust the CA certificate in this file when fetching keys. Default: the system's.
    """
    if (public_key is None) == (jwks is None):
        raise SettingsError("give either --public-key PEM_FILE or --jwks URL")
    body = {"name": iss, "url": jwks, "audience": audience, "algorithms": split_commas(algorithm)}
    files = {"public_key": public_key, "ca": ca_file}
    body |= {field: read_text(path, MAX_KEY_FILE) for field, path in files.items() if path}
    added = call(data, "PUT", "issuers", body)
    print(visible(f"Trusting {iss}: keys: {added['keys']}, algorithms: {', '.join(added['algorithms'])}"))


@issuer.command(name="list")
def list_(*, as_json: Json = False, data: Data = None) -> None:
    """List the trusted issuers."""
    issuers = call(data, "GET", "issuers")
    rows = ({**one, "issuer": one["name"], "algorithms": ", ".join(one["algorithms"])} for one in issuers)
    columns = "issuer", "audience", "keys", "algorithms", "url"
    empty = "No issuers. Add one with: veilmq issuer add ISS --jwks URL"
    print_list(issuers if as_json else list(rows), columns, empty, as_json=as_json)


@issuer.command
def remove(iss: str, /, *, data: Data = None) -> None:
    """Stop trusting an issuer. Its tokens stop working at once.

    Args:
        iss: Remove the issuer with this name.
    """
    call(data, "DELETE", "issuers", name=iss)
    print(visible(f"Removed the issuer {iss}"))
