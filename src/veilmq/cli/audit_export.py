"""The `veilmq audit` commands that hand the audit to an auditor, and that manage its key."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from veilmq.cli.common import Data, Json, api_of, call, print_json, print_result, visible
from veilmq.client.api import AdminClient
from veilmq.errors import SettingsError, VeilmqError

if TYPE_CHECKING:
    from rich.progress import Progress


def export(
    file: Path,
    /,
    *,
    name: list[str] | None = None,
    replace: bool = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Write the audit to a signed file, which verifies elsewhere and holds no secret and no subject's id.

    Args:
        file: Write the export to this file.
        name: Show this user or reader by name, where all others get an alias. Repeat for more.
        replace: Overwrite the file if it exists.
    """
    if file.is_dir() or (os.path.lexists(file) and not replace):
        raise VeilmqError(f"{file} exists: choose another name, or add --replace")
    client = AdminClient.over(api_of(data))
    with _progress_bar() as bar:
        task = bar.add_task("Exporting", total=None)
        entries = client.export_audit(
            file, names=name or (), progress=lambda done, total: bar.update(task, completed=done, total=total)
        )
    print_result(
        {"file": str(file), "entries": entries}, f"Exported {entries} entries to {file}", as_json=as_json
    )


def public_key(*, data: Data = None) -> None:
    """Print the public key that verifies the audit's exports."""
    print(AdminClient.over(api_of(data)).audit_public_key(), end="")


def new_key(file: Path, /) -> None:
    """Add a new signing key to a file for the setting `audit_key_file`. No server has to be running.

    Args:
        file: Make this file, or add to it. Only you can read it.
    """
    from veilmq.audit.keys import add_private_key

    existed = file.exists()
    add_private_key(file)
    if existed:
        print(f"Added a key to {file}. Once every gateway has the file, run `veilmq audit rotate-key`.")
    else:
        print(f"Made {file}. Keep a copy: once it signs the audit, the server does not start without it.")


def rotate_key(*, data: Data = None) -> None:
    """Sign the audit with a new key, and print its public key. The old key vouches for the new one.

    With `audit_key_file`, the new key is the last one in that file.
    """
    print(call(data, "POST", "audit/rotate-key")["public_key"], end="")


def verify_file(file: Path, key_file: Path, kept: list[Any], *, as_json: bool) -> None:
    from veilmq.audit.export.checking import Invalid, check
    from veilmq.audit.keys import read_public_key
    from veilmq.dates import format_time

    key = read_public_key(key_file)
    try:
        with _progress_bar() as bar, file.open("rb") as raw:
            size = os.fstat(raw.fileno()).st_size
            is_watched = size and not bar.disable
            found = check(bar.wrap_file(raw, size, description="Verifying") if is_watched else raw, key, kept)
    except OSError as error:
        raise SettingsError(f"cannot read {file}: {error.strerror}") from None
    except Invalid as invalid:
        if as_json:
            print_json({"intact": False, "reason": str(invalid)})
        raise VeilmqError(visible(f"{file} does not verify: {invalid}")) from None
    at = format_time(found.exported_at / 1000)
    if as_json:
        print_json({"intact": True, **found._asdict(), "exported_at": at, "checkpoints": len(kept)})
        return
    print("The export is intact.")
    print(f"Exported at {at}. Chains: {found.chains}, entries: {found.entries}, rows of counts: {found.rows}")
    print(f"Crashes: {found.crashes}, restores: {found.restores}, entries deleted for age: {found.pruned}")
    if found.redacted:
        print(f"Entries from which an erasure took a name: {found.redacted}")
    if found.later_keys:
        print(
            "A later key signed it, for which yours vouches. Ask for the new public key, and why it changed."
        )
    if not kept:
        print("Only --checkpoint can show that the key's holder has not rewritten it.")


def _progress_bar() -> "Progress":
    from rich.console import Console
    from rich.progress import Progress

    return Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty())
