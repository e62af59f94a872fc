"""`veilmq policy` exports, tests and applies the policy file."""

import json
import sys
from functools import partial
from pathlib import Path
from typing import Any

from cyclopts import App

from veilmq.cli.changing import AS_USUAL, ChangeFlags, say
from veilmq.cli.common import MAX_IMPORT_SIZE, Data, call, visible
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
def apply(file: Path, /, *, yes: bool = False, flags: ChangeFlags = AS_USUAL) -> None:
    """Replace the rules with those in a policy file, all at once. Rules that it lacks are removed.

    Args:
        file: The file has the format that `veilmq policy export` prints.
        yes: Apply the file without asking, even if it protects subjects less.
    """
    body = {"toml": read_text(file, MAX_IMPORT_SIZE), "yes": yes}
    if not (yes or flags.dry_run) and sys.stdin and sys.stdin.isatty():
        body["yes"] = _agrees_to(
            call(flags.data, "POST", "policy/import", {**body, "dry_run": True})["loosens"]
        )
    flags.show(partial(_print_plan, dry_run=flags.dry_run), flags.submit("policy/import", body))


def _print_plan(plan: dict[str, Any], *, dry_run: bool) -> None:
    for one in plan["differences"]:
        for sign, table in (("-", one["before"]), ("+", one["after"])):
            if table:
                fields = (
                    f"{name} = {json.dumps(value, ensure_ascii=False)}" for name, value in table.items()
                )
                say(f"{sign} {one['section']}: {', '.join(fields)}")
    for text in plan["loosens"]:
        say(f"Protects subjects less: {text}")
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
