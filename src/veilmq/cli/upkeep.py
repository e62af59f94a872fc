"""`doctor`, `backup` and `restore`."""

import os
from dataclasses import asdict
from pathlib import Path

from veilmq.cli.admin import call
from veilmq.cli.common import Data, Json, data_folder, print_json, print_table, visible
from veilmq.errors import VeilmqError

MAX_UNDONE = 100


def doctor(
    *, upstream: str | None = None, config: Path | None = None, as_json: Json = False, data: Data = None
) -> None:
    """Try the upstream broker's features, and see whether clients could go around the gateway.

    Args:
        upstream: The broker to probe. Default: the one in the settings, or else the running server's.
        config: A TOML file of settings.
    """
    from veilmq.config.loading import load_settings
    from veilmq.doctor.checks import examine
    from veilmq.upstream.access import UpstreamAccess

    settings = load_settings(config, {"upstream": upstream, "data": data})
    if access := UpstreamAccess.of(settings):
        findings = [asdict(finding) for finding in examine(access)]
    else:
        findings = call(settings.data, "POST", "doctor")
    if as_json:
        print_json(findings)
    else:
        print_table(
            ("STATUS", "CHECK", "DETAIL"), ((one["status"], one["check"], one["detail"]) for one in findings)
        )
    if failed := [one["check"] for one in findings if one["status"] == "failed"]:
        raise VeilmqError(f"failed: {', '.join(failed)}")


def backup(file: Path, /, *, replace: bool = False, data: Data = None) -> None:
    """Copy the rules, sessions and messages into one file. The server may be running.

    Args:
        file: The file to write. It holds messages, so only you can read it.
        replace: Overwrite the file if it exists.
    """
    from veilmq.store.backup import back_up

    if os.path.lexists(file) and not replace:
        raise VeilmqError(f"{file} exists: choose another name, or add --replace")
    folder = data_folder(data)
    folder.check_has_own_store("back them up with pg_dump")
    back_up(folder.path, file)
    print(f"Backed up {folder.path} to {file}")
    if not folder.messages.exists():
        print("It holds no messages: a remote broker keeps its own.")


def restore(file: Path, /, *, replace: bool = False, data: Data = None) -> None:
    """Put a backup into a data folder on which no server is running.

    Args:
        file: A file made by `veilmq backup`.
        replace: Replace the folder's data. Its later refusals, erasures, revocations, templates, bindings
            and views are carried over, and its audit is kept.
    """
    from veilmq.admin.restore import restoring

    folder = data_folder(data)
    folder.check_has_own_store("choose another --data")
    with folder.held():
        had_data = folder.database.exists()
        if had_data and not replace:
            raise VeilmqError(f"{folder.path} has data: choose another --data, or add --replace")
        result = restoring.restore(file, folder)
    print(f"Restored {file} to {folder.path}.")
    if not had_data:
        print("It knows of no withdrawal or erasure since the backup: record those before clients connect.")
        return
    carried = ", ".join(f"{kind}: {count}" for kind, count in result.carried_over.items() if count)
    print(f"Carried over from the replaced data: {carried or 'nothing, as it had no later restriction'}.")
    if not result.keeps_later_audit:
        print("The audit is the backup's, as the folder's was damaged or did not go on from it.")
    for text in result.undone[:MAX_UNDONE]:
        print(visible(f"As in the backup again: {text}"))
    if len(result.undone) > MAX_UNDONE:
        print(f"And {len(result.undone) - MAX_UNDONE} more.")
