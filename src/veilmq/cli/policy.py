"""`veilmq policy` exports, tests and applies the policy file."""

import json
import sys
from pathlib import Path

from cyclopts import App

from veilmq.cli.common import MAX_IMPORT_SIZE, Data, Json, call, print_json, print_list, visible
from veilmq.cli.policy_test import run_cases
from veilmq.errors import VeilmqError
from veilmq.text_file import read_text

policy = App(name="policy", help="Keep the rules in one file that can be reviewed.")
policy.command(run_cases, name="test")


@policy.command
def export(*, data: Data = None) -> None:
    """Print the reservations, purposes, templates, views and users' rights as TOML."""
    print(call(data, "GET", "policy")["toml"], end="")


@policy.command
def apply(
    file: Path, /, *, dry_run: bool = False, yes: bool = False, as_json: Json = False, data: Data = None
) -> None:
    """Replace the rules with those in a policy file, all at once. Rules that it lacks are removed.

    Args:
        file: The file has the format that `veilmq policy export` prints.
        dry_run: Show the differences and the subscriptions that they would affect, and change nothing.
        yes: Apply the file without asking, even if it protects subjects less.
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
