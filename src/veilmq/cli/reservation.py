"""`veilmq reservation` manages which purposes a topic may be read for."""

from typing import Any

from cyclopts import App

from veilmq.cli.common import Data, Json, call, print_list, split_commas, visible

reservation = App(name="reservation", help="Say which purposes a topic's messages may be read for.")


@reservation.command
def add(
    filter: str, /, *, allow: list[str] | None = None, prohibit: list[str] | None = None, data: Data = None
) -> None:
    """Reserve a topic filter for some purposes, replacing its earlier reservation.

    Args:
        filter: Reserve this topic filter, such as 'fleet/+/location'.
        allow: Allow reading for this purpose and all purposes below it. Repeat for more.
        prohibit: Prohibit this purpose, even if it is also allowed. Repeat for more.
    """
    body = {"filter": filter, "allow": split_commas(allow), "prohibit": split_commas(prohibit)}
    _, allowed, prohibited = reservation_row(call(data, "PUT", "reservations", body))
    but = f"; prohibits {prohibited}" if prohibited else ""
    print(visible(f"Reserved {filter}: allows {allowed or 'nothing'}{but}"))


@reservation.command(name="list")
def list_(*, as_json: Json = False, data: Data = None) -> None:
    """List the reservations."""
    reservations = call(data, "GET", "reservations")
    columns = "filter", "allow", "prohibit"
    rows = [dict(zip(columns, reservation_row(one), strict=True)) for one in reservations]
    empty = "No reservations. Make one with: veilmq reservation add FILTER --allow PURPOSE"
    print_list(reservations if as_json else rows, columns, empty, as_json=as_json)


@reservation.command
def remove(filter: str, /, *, data: Data = None) -> None:
    """Remove the reservation on exactly this filter.

    Args:
        filter: Give the filter exactly as it was reserved.
    """
    call(data, "DELETE", "reservations", filter=filter)
    print(visible(f"Removed the reservation on {filter}"))


def reservation_row(one: dict[str, Any]) -> tuple[str, str, str]:
    return one["filter"], ", ".join(one["allow"]), ", ".join(one["prohibit"])
