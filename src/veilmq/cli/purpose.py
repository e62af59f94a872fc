"""`veilmq purpose` manages the catalog of purposes."""

from pathlib import Path

from cyclopts import App

from veilmq.cli import notices
from veilmq.cli.changing import AS_USUAL, ChangeFlags, say
from veilmq.cli.common import (
    MAX_IMPORT_SIZE,
    Column,
    Data,
    IgnoreColumn,
    Json,
    call,
    headings_body,
    print_import,
    print_list,
)
from veilmq.text_file import read_table_text

purpose = App(name="purpose", help="Keep the catalog of purposes and their legal bases.")


@purpose.command(name="add")
def add_purpose(
    path: str, /, *, basis: str | None = None, description: str | None = None, flags: ChangeFlags = AS_USUAL
) -> None:
    """Add a purpose to the catalog, or change it.

    Args:
        path: The purpose has this path, such as research/traffic.
        basis: Set the legal basis to consent, legitimate-interests, public-task, contract, legal-obligation
            or vital-interests. Default: its parent's, or else consent.
        description: Show this description of the purpose to subjects.
    """
    body = {"path": path, "basis": basis, "description": description}
    flags.change(lambda added: say(f"{path} rests on {added['basis']}"), "PUT", "purposes", body)


@purpose.command(name="list")
def list_purposes(*, as_json: Json = False, data: Data = None) -> None:
    """List the purposes in the catalog, with their legal bases."""
    empty = "The catalog is empty, so every purpose rests on consent. Add one with: veilmq purpose add PATH"
    print_list(call(data, "GET", "purposes"), ("path", "basis", "description"), empty, as_json=as_json)


purpose.command(notices.notice)
purpose.command(notices.notices)


@purpose.command(name="remove")
def remove_purpose(path: str, /, *, flags: ChangeFlags = AS_USUAL) -> None:
    """Remove a purpose from the catalog. Its legal basis is then its parent's, or else consent.

    Args:
        path: Remove the purpose with this path.
    """
    flags.change(f"Removed {path} from the catalog", "DELETE", "purposes", path=path)


@purpose.command(name="import")
def import_purposes(
    files: list[Path],
    /,
    *,
    column: Column = None,
    ignore_column: IgnoreColumn = None,
    flags: ChangeFlags = AS_USUAL,
) -> None:
    """Import purposes from CSV files. If any row is invalid, nothing is imported.

    Args:
        files: Each file is one of the Data Privacy Vocabulary's, or has the columns purpose, basis and
            description. Their order does not matter.
    """
    texts = [read_table_text(file, MAX_IMPORT_SIZE) for file in files]
    body = {"csv": texts, **headings_body(column, ignore_column)}
    flags.show(
        lambda result: print_import("purposes", result, dry_run=flags.dry_run),
        flags.submit("purposes/import", body),
    )
