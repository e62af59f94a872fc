"""`veilmq reservation` manages which purposes a topic may be read for."""

from typing import Any

from cyclopts import App

from veilmq.cli.changing import AS_USUAL, ChangeFlags, say
from veilmq.cli.common import Data, Json, call, print_list, split_commas

reservation = App(name="reservation", help="Say which purposes a topic's messages may be read for.")


@reservation.command
def add(
    filter: str,
    /,
    *,
    allow: list[str] | None = None,
    prohibit: list[str] | None = None,
    max_age: str | None = None,
    flags: ChangeFlags = AS_USUAL,
) -> None:
    """Reserve a topic filter for some purposes, replacing its earlier reservation.

    Args:
        filter: Reserve this topic filter, such as 'fleet/+/location'.
        allow: Allow reading for this purpose and all purposes below it. Repeat for more.
        prohibit: Prohibit this purpose, even if it is also allowed. Repeat for more.
        max_age: Deliver no message that is older than this, such as 30d, and delete it. The shortest counts.
    """
    body = {"filter": filter, "allow": split_commas(allow), "prohibit": split_commas(prohibit)}

    def report(made: dict[str, Any]) -> None:
        _, allowed, prohibited = reservation_row(made)
        but = f"; prohibits {prohibited}" if prohibited else ""
        age = f"; keeps messages for {made['max_age']}" if max_age else ""
        say(f"Reserved {filter}: allows {allowed or 'nothing'}{but}{age}")

    flags.change(report, "PUT", "reservations", {**body, "max_age": max_age})


@reservation.command(name="list")
def list_(*, as_json: Json = False, data: Data = None) -> None:
    """List the reservations."""
    reservations = call(data, "GET", "reservations")
    columns = ["filter", "allow", "prohibit"]
    rows = [{**one, **dict(zip(columns, reservation_row(one), strict=True))} for one in reservations]
    if any("max_age" in one for one in reservations):
        columns.append("max_age")
    empty = "No reservations. Make one with: veilmq reservation add FILTER --allow PURPOSE"
    print_list(reservations if as_json else rows, columns, empty, as_json=as_json)


@reservation.command
def remove(filter: str, /, *, flags: ChangeFlags = AS_USUAL) -> None:
    """Remove the reservation on exactly this filter.

    Args:
        filter: Give the filter exactly as it was reserved.
    """
    flags.change(f"Removed the reservation on {filter}", "DELETE", "reservations", filter=filter)


def reservation_row(one: dict[str, Any]) -> tuple[str, str, str]:
    return one["filter"], ", ".join(one["allow"]), ", ".join(one["prohibit"])
