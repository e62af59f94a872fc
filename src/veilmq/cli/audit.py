"""`veilmq audit` reports from the audit and verifies it."""

import csv
import json
import sys
from contextlib import closing
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import App, Parameter

from veilmq.cli import audit_export
from veilmq.cli.common import Data, Json, call, data_folder, is_remote, print_json, print_list, visible
from veilmq.errors import SettingsError, StoreError, VeilmqError
from veilmq.spreadsheet import as_cell
from veilmq.text_file import read_text

if TYPE_CHECKING:
    from veilmq.audit.verify import Verified

audit = App(name="audit", help="Show and check the record of changes and deliveries.")
for command in audit_export.export, audit_export.public_key, audit_export.new_key, audit_export.rotate_key:
    audit.command(command)


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Selection:
    subject: Annotated[str | None, Parameter(help="Count only messages about this subject.")] = None
    reader: Annotated[str | None, Parameter(help="Count only messages for this reader.")] = None
    purpose: Annotated[str | None, Parameter(help="Count only this purpose and those below it.")] = None
    since: Annotated[
        str | None, Parameter(help="Start at this date or time. `withdrawal` means the subject's last one.")
    ] = None
    until: Annotated[str | None, Parameter(help="Stop at this date or time.")] = None
    by: Annotated[Literal["minute", "hour", "day"] | None, Parameter(help="Print a line per period.")] = None


@audit.command
def report(
    *,
    selection: Selection | None = None,
    as_json: Json = False,
    as_csv: Annotated[
        bool, Parameter(name="--csv", help="Print the result as CSV.", show_default=False)
    ] = False,
    data: Data = None,
) -> None:
    """Count the messages that each reader received and was refused, by purpose and subject."""
    selection = selection or Selection()
    lines = call(data, "GET", "audit/report", **asdict(selection))
    if as_json:
        print_json(lines)
        return
    for line in lines:
        line["reasons"] = ", ".join(f"{reason} {count}" for reason, count in sorted(line["reasons"].items()))
    columns = ["reader", "purpose", "subject", "delivered", "withheld"]
    if selection.by:
        columns.insert(0, "period")
    if as_csv or any(line["would_withhold"] for line in lines):
        columns.append("would_withhold")
    if as_csv:
        _print_csv([*columns, "first_delivered", "last_delivered", "reasons"], lines)
    else:
        print_list(lines, [*columns, "reasons"], "Nothing was delivered or withheld.")


@audit.command
def log(*, subject: str | None = None, limit: int = 100, as_json: Json = False, data: Data = None) -> None:
    """List the latest changes, with who made each and when.

    Args:
        subject: List only changes about this subject.
        limit: List at most this many changes.
    """
    entries = call(data, "GET", "audit/log", subject=subject, limit=str(limit))
    for entry in () if as_json else entries:
        details = {name: value for name, value in entry["details"].items() if name not in ("by", "revision")}
        entry |= {"by": entry["details"].get("by"), "details": json.dumps(details, ensure_ascii=False)[1:-1]}
    print_list(entries, ("number", "at", "by", "kind", "subject", "details"), "No changes.", as_json=as_json)


@audit.command
def checkpoint(*, data: Data = None) -> None:
    """Print the signed head of each audit chain, to keep elsewhere for `veilmq audit verify`."""
    print_json(call(data, "GET", "audit/checkpoint"))


@audit.command
def verify(
    *,
    file: Path | None = None,
    public_key: Path | None = None,
    checkpoint: list[Path] | None = None,
    store: str | None = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Check that no audit entry was altered, removed or reordered.

    It reads the store itself, or an export, so no server has to be running.

    Args:
        file: Check this file from `veilmq audit export`. That needs no data folder.
        public_key: With --file, trust the key in this file from `veilmq audit public-key`.
        checkpoint: Also check against this file from `veilmq audit checkpoint`, which exposes an audit that
            was truncated or replaced. Repeat for more.
        store: Read the shared store at this postgresql:// URL. Default: the setting, or else ask the running
            gateway.
    """
    from veilmq.audit.verify import Fault

    kept = [_checkpoint_in(file) for file in checkpoint or ()]
    if file and public_key and not store:
        audit_export.verify_file(file, public_key, kept, as_json=as_json)
        return
    if file or public_key:
        raise SettingsError("to check an export, give both --file and --public-key, and no --store")
    try:
        found = _verified(kept, store, data)
    except Fault as fault:
        if as_json:
            print_json({"intact": False, "entry": fault.entry, "reason": str(fault)})
        raise VeilmqError(visible(f"the audit is not intact: {fault}")) from None
    if as_json:
        print_json({"intact": True, **found._asdict()})
        return
    print("The audit is intact.")
    extent = f"Entries: {found.first} to {found.last}" if found.chains == 1 else f"Chains: {found.chains}"
    print(f"{extent}, rows of counts: {found.rows}, crashes: {found.crashes}")
    if found.redacted:
        print(f"Entries from which an erasure took a name: {len(found.redacted)}. --json lists them.")


def _verified(kept: list[Any], store: str | None, data: Path | None) -> "Verified":
    from msgspec import to_builtins

    from veilmq.audit.verify import Fault, Verified, verify
    from veilmq.config.loading import load_settings
    from veilmq.store.opening import shared_store
    from veilmq.store.sqlite import SqliteDatabase

    folder, url = data_folder(data), load_settings(None, {"store": store}).store
    if (is_remote(data) and not store) or (not url and folder.store_note.exists()):
        answer = call(data, "POST", "audit/verify", to_builtins(kept))
        if not answer.pop("intact"):
            raise Fault(answer["entry"], answer["reason"].removeprefix(f"entry {answer['entry']} "))
        return Verified(**answer)
    if not url and not folder.database.exists():
        raise StoreError(f"{folder.path} has no audit: check --data")
    database = shared_store(url.get_secret_value()) if url else SqliteDatabase(folder.database)
    with closing(database), database.reading() as connection:
        return verify(connection, kept)


def _checkpoint_in(path: Path) -> Any:
    import msgspec

    from veilmq.audit.chain import VERSION, Checkpoint

    try:
        found = msgspec.json.decode(read_text(path, 1 << 16), type=Checkpoint)
    except msgspec.MsgspecError:
        found = None
    if not found or found.version != VERSION or not found.is_genuine():
        raise SettingsError(
            f"{path} is damaged, or was not printed by this release's `veilmq audit checkpoint`"
        )
    return found


def _print_csv(columns: list[str], lines: list[dict[str, Any]]) -> None:
    def as_text(cell: object) -> object:
        return as_cell(cell) if isinstance(cell, str) else cell

    print(",".join(columns))
    writer = csv.writer(sys.stdout, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows([as_text(line[column]) for column in columns] for line in lines)
