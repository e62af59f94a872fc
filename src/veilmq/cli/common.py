"""The flags, output formats and API calls that commands share."""

import json
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from veilmq.client.api import Api
from veilmq.errors import SettingsError
from veilmq.folder import DataFolder, default_path

MAX_IMPORT_SIZE = 120 << 20

Data = Annotated[
    Path | None,
    Parameter(help="Use the server on this data folder. Default: VEILMQ_DATA, or ~/.local/share/veilmq."),
]
Config = Annotated[
    Path | None,
    Parameter(help="Read settings from this TOML file. VEILMQ_* variables and flags override it."),
]
Json = Annotated[bool, Parameter(name="--json", help="Print the result as JSON.", show_default=False)]
Column = Annotated[
    list[str] | None,
    Parameter(help="Map a heading to a known column, such as Einwilligung=status. Repeat for more."),
]
IgnoreColumn = Annotated[
    list[str] | None,
    Parameter(help="Skip the column with this heading, or this number if it has none. Repeat for more."),
]
NewSubject = Annotated[
    bool,
    Parameter(help="Accept an id that differs from a known one only in letter case.", show_default=False),
]


def data_folder(flag: Path | None) -> DataFolder:
    if flag or os.environ.get("VEILMQ_DATA"):
        return DataFolder((flag or Path(os.environ["VEILMQ_DATA"])).expanduser())
    if os.environ.get("VEILMQ_CONFIG"):
        from veilmq.config.loading import load_settings

        return DataFolder(load_settings(None, {}).data)
    return DataFolder(default_path())


def split_commas(flags: Iterable[str] | None) -> list[str]:
    return [part.strip() for flag in flags or () for part in flag.split(",")]


def headings_body(columns: list[str] | None, ignored: list[str] | None) -> dict[str, Any]:
    """Convert the flags `--column` and `--ignore-column` to the fields that the admin API takes."""
    mapped: dict[str, str] = {}
    for text in columns or ():
        theirs, _, ours = text.rpartition("=")
        if not theirs or not ours:
            raise SettingsError(f"write --column {text!r} as THEIRS=OURS, with the file's heading first")
        if mapped.setdefault(theirs, ours) != ours:
            raise SettingsError(f"the column {theirs!r} is given two meanings: keep one")
    return {"columns": mapped, "ignore_columns": ignored or []}


def visible(text: str) -> str:
    """Escape control characters, so that untrusted text cannot move the cursor or fake a line."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def print_result(value: object, text: str, *, as_json: bool) -> None:
    print(json.dumps(value, indent=2) if as_json else text)


def print_table(heading: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    lines = [heading, *([visible(cell) or "-" for cell in row] for row in rows)]
    widths = [min(60, max(map(len, column))) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def print_list(
    rows: list[dict[str, Any]], columns: Sequence[str], empty: str, *, as_json: bool = False
) -> None:
    if as_json:
        print_json(rows)
    elif rows:
        cells = (["" if row.get(column) is None else str(row[column]) for column in columns] for row in rows)
        print_table([column.upper().replace("_", " ") for column in columns], cells)
    else:
        print(empty)


def print_import(what: str, result: dict[str, Any], *, dry_run: bool, counts: str = "") -> None:
    counts = counts or f"{result['added']} new, {result['changed']} changed"
    print(f"{'Would import' if dry_run else 'Imported'} {what}: {counts}")
    for note in result["notes"]:
        print(visible(f"Note: {note}"))


def is_remote(data: Path | None) -> bool:
    """Whether VEILMQ_URL names the server, and no --data overrides it."""
    return not data and bool(os.environ.get("VEILMQ_URL"))


def api_of(data: Path | None) -> Api:
    return Api.from_environment(_warn) if is_remote(data) else Api.local(data_folder(data), _warn)


def call(data: Path | None, method: str, path: str, body: object = None, /, **query: str | None) -> Any:
    return api_of(data).call(method, path, body, **query)


def _warn(text: str) -> None:
    print(visible(f"Warning: {text}"), file=sys.stderr)
