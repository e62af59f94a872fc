"""`reservation` and `explain`."""

from typing import Any

from cyclopts import App

from veilmq.cli.admin import call
from veilmq.cli.common import Data, Json, print_json, print_table, split_commas, visible

reservation = App(name="reservation", help="Say which purposes a topic's messages may be read for.")


@reservation.command
def add(
    filter: str, /, *, allow: list[str] | None = None, prohibit: list[str] | None = None, data: Data = None
) -> None:
    """Reserve a topic filter, replacing its earlier reservation.

    Args:
        filter: A topic filter, such as 'fleet/+/location'.
        allow: A purpose that may read it, with all below that purpose. Repeat for more.
        prohibit: A purpose that may not, whatever is allowed. Repeat for more.
    """
    body = {"filter": filter, "allow": split_commas(allow), "prohibit": split_commas(prohibit)}
    _, allowed, prohibited = _cells(call(data, "PUT", "reservations", body))
    but = f"; prohibits {prohibited}" if prohibited else ""
    print(visible(f"Reserved {filter}: allows {allowed or 'nothing'}{but}"))


@reservation.command(name="list")
def list_(*, as_json: Json = False, data: Data = None) -> None:
    """List the reservations."""
    reservations = call(data, "GET", "reservations")
    if as_json:
        print_json(reservations)
    elif reservations:
        print_table(("FILTER", "ALLOW", "PROHIBIT"), map(_cells, reservations))
    else:
        print("No reservations. Make one with: veilmq reservation add FILTER --allow PURPOSE")


@reservation.command
def remove(filter: str, /, *, data: Data = None) -> None:
    """Remove the reservation on exactly this filter.

    Args:
        filter: The filter, as it was reserved.
    """
    call(data, "DELETE", "reservations", filter=filter)
    print(visible(f"Removed the reservation on {filter}"))


def explain(
    topic: str,
    /,
    *,
    purpose: str | None = None,
    user: str | None = None,
    client_id: str | None = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Say whether a message published now would reach a reader, and why.

    Args:
        topic: A topic, without wildcards.
        purpose: The reader's purpose. Default: none declared.
        user: The reader, whose rights then count too.
        client_id: The reader's client id, for rights that hold ${client_id}.
    """
    found = call(data, "GET", "explain", topic=topic, purpose=purpose, user=user, client_id=client_id)
    if as_json:
        print_json(found)
        return
    verdict = "Would be withheld" if found["observed"] else "Allowed" if found["allowed"] else "Withheld"
    print(visible(f"{verdict}: {found['reason']}"), end="\n\n")
    steps = ((one["step"], "yes" if one["passed"] else "no", one["reason"]) for one in found["steps"])
    print_table(("STEP", "PASSES", "WHY"), steps)
    if found["reservations"]:
        print()
        rows = ([*_cells(one), "yes" if one["decided"] else "no"] for one in found["reservations"])
        print_table(("RESERVATION", "ALLOW", "PROHIBIT", "DECIDED IT"), rows)
    if found["next_step"]:
        print(f"\nNext: {visible(found['next_step'])}")


def _cells(one: dict[str, Any]) -> tuple[str, str, str]:
    return one["filter"], ", ".join(one["allow"]), ", ".join(one["prohibit"])
