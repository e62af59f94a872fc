"""`key`: the key files of sealed topics and blinded policies."""

from pathlib import Path

from cyclopts import App

from veilmq.cli.common import Json, print_json, visible

key = App(name="key", help="Make a party's keys, for sealed topics and blinded policies.")


@key.command
def new(name: Path, /) -> None:
    """Write NAME.key, which stays secret, and NAME.pub, which goes to the authority."""
    from veilmq.crypto.keys import Key, key_files

    (made := Key.new()).save_pair(name)
    secret, public = key_files(name)
    print(visible(f"Wrote {secret}: keep it secret. Give {public} to the authority."))
    print(f"Fingerprint: {made.public.fingerprint}")


@key.command
def show(file: Path, /, *, as_json: Json = False) -> None:
    """Print the fingerprint of a .pub or .key file, to compare it with its sender's."""
    from veilmq.crypto.keys import Key, PublicKey

    public = Key.load(file).public if file.suffix.lower() == ".key" else PublicKey.load(file)
    if as_json:
        print_json({"fingerprint": public.fingerprint})
    else:
        print(public.fingerprint)
