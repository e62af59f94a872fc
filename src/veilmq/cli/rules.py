"""`purpose`, `view` and `policy`."""

import json
import sys
from pathlib import Path
from typing import Annotated

from cyclopts import App, Parameter

from veilmq.cli.admin import call
from veilmq.cli.common import (
    MAX_IMPORT_SIZE,
    Column,
    Data,
    IgnoreColumn,
    Json,
    headings_body,
    print_json,
    print_list,
    print_notes,
    split_commas,
    visible,
)
from veilmq.errors import SettingsError, VeilmqError
from veilmq.text_file import read_table_text, read_text

purpose = App(name="purpose", help="Keep the catalog of purposes and their legal bases.")
view = App(name="view", help="Give a purpose less of a JSON payload.")
policy = App(name="policy", help="Keep the rules in one file that can be reviewed.")


@purpose.command(name="add")
def add_purpose(
    path: str, /, *, basis: str | None = None, description: str | None = None, data: Data = None
) -> None:
    """Add a purpose to the catalog, or change it.

    Args:
        path: Such as research/traffic.
        basis: consent, legitimate-interests, public-task, contract, legal-obligation or vital-interests.
            Default: its parent's, or else consent.
        description: What it means, in words for the subject.
    """
    added = call(data, "PUT", "purposes", {"path": path, "basis": basis, "description": description})
    print(visible(f"{path} rests on {added['basis']}"))


@purpose.command(name="list")
def list_purposes(*, as_json: Json = False, data: Data = None) -> None:
    """List the catalog."""
    empty = "The catalog is empty, so every purpose rests on consent. Add one with: veilmq purpose add PATH"
    print_list(call(data, "GET", "purposes"), ("path", "basis", "description"), empty, as_json=as_json)


@purpose.command(name="remove")
def remove_purpose(path: str, /, *, data: Data = None) -> None:
    """Take a purpose out of the catalog. It then has its parent's basis, or else rests on consent."""
    call(data, "DELETE", "purposes", path=path)
    print(visible(f"Removed {path} from the catalog"))


@purpose.command(name="import")
def import_purposes(
    file: Path,
    /,
    *,
    column: Column = None,
    ignore_column: IgnoreColumn = None,
    dry_run: bool = False,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Add the purposes in a CSV file: all of them, or none.

    Args:
        file: The Data Privacy Vocabulary's purposes, or the columns purpose, basis and description.
        dry_run: Check the file, and change nothing.
    """
    body = {"csv": read_table_text(file, MAX_IMPORT_SIZE), **headings_body(column, ignore_column)}
    result = call(data, "POST", "purposes/import", {**body, "dry_run": dry_run})
    if as_json:
        print_json(result)
        return
    verb = "Would import" if dry_run else "Imported"
    print(f"{verb} purposes: {result['added']} new, {result['changed']} changed")
    print_notes(result["notes"])


@view.command(name="add")
def add_view(
    filter: str,
    /,
    *,
    purpose: str,
    keep: list[str] | None = None,
    drop: list[str] | None = None,
    rounding: Annotated[list[str] | None, Parameter(name="--round")] = None,
    every: float = 0,
    data: Data = None,
) -> None:
    """Add a view, or replace the one for this filter and purpose. Where several match, all apply.

    Args:
        filter: A topic filter, such as 'fleet/+/position'.
        purpose: Whose view it is. It holds for all below that purpose too.
        keep: Pass only this field, such as trip.km. Repeat for more.
        drop: Leave this field out. Repeat for more.
        rounding: FIELD=DECIMALS, such as lat=2. Repeat for more.
        every: Pass at most one message of a topic in so many seconds.
    """
    fields = {
        "keep": split_commas(keep),
        "drop": split_commas(drop),
        "round": dict(map(_rounding, split_commas(rounding))),
    }
    added = call(data, "PUT", "views", {"filter": filter, "purpose": purpose, "every": every, **fields})
    print(visible(f"The view of {filter} for {purpose} {added['effect']}"))


@view.command(name="list")
def list_views(*, as_json: Json = False, data: Data = None) -> None:
    """List the views."""
    empty = "No views. Add one with: veilmq view add FILTER --purpose PURPOSE --keep FIELD"
    print_list(call(data, "GET", "views"), ("filter", "purpose", "effect"), empty, as_json=as_json)


@view.command(name="remove")
def remove_view(filter: str, /, *, purpose: str, retract: bool = False, data: Data = None) -> None:
    """Remove a view. It goes on holding for what was published under it.

    Args:
        retract: It was a mistake, so what is queued or retained goes out without it.
    """
    call(data, "DELETE", "views", filter=filter, purpose=purpose, retract=str(retract))
    print(visible(f"{'Retracted' if retract else 'Removed'} the view of {filter} for {purpose}"))


@policy.command
def export(*, data: Data = None) -> None:
    """Print the reservations, purposes, templates, views and users' rights as TOML."""
    print(call(data, "GET", "policy")["toml"], end="")


@policy.command
def apply(
    file: Path, /, *, dry_run: bool = False, yes: bool = False, as_json: Json = False, data: Data = None
) -> None:
    """Make the rules agree with a file, all at once. Rules that it lacks are removed.

    Args:
        file: As `veilmq policy export` prints it.
        dry_run: Show the difference and the subscriptions that it would affect, and change nothing.
        yes: Apply it without asking, even if it protects subjects less.
    """
    body = {"toml": read_text(file, MAX_IMPORT_SIZE), "dry_run": dry_run, "yes": yes}
    if not (yes or dry_run) and sys.stdin and sys.stdin.isatty():
        body["yes"] = _agrees_to(call(data, "POST", "policy/import", {**body, "dry_run": True})["loosens"])
    plan = call(data, "POST", "policy/import", body)
    if as_json:
        print_json(plan)
        return
    for one in plan["differences"]:
        for sign, table in (("-", one["before"]), ("+", one["after"])):
            if table:
                fields = ", ".join(
                    f"{name} = {json.dumps(value, ensure_ascii=False)}" for name, value in table.items()
                )
                print(visible(f"{sign} {one['section']}: {fields}"))
    if plan["affected"]:
        print()
        rows = [{**one, "effect": "; ".join(one["effects"])} for one in plan["affected"]]
        print_list(rows, ("client_id", "user", "filter", "purpose", "effect"), "")
        print()
    for text in plan["loosens"]:
        print(visible(f"Protects subjects less: {text}"))
    verb = "Would apply" if dry_run else "Applied"
    print(f"{verb} changes: {len(plan['differences'])}, subscriptions affected: {len(plan['affected'])}")


def _agrees_to(loosenings: list[str]) -> bool:
    if not loosenings:
        return False
    question = "\n  ".join(["This file protects subjects less:", *map(visible, loosenings)])
    print(f"{question}\nApply it? [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise VeilmqError("nothing was applied")
    return True


def _rounding(text: str) -> tuple[str, int]:
    field, _, decimals = text.rpartition("=")
    try:
        return field.strip(), int(decimals)
    except ValueError:
        raise SettingsError(f"write --round {visible(text)!r} as FIELD=DECIMALS, such as lat=2") from None
