"""`veilmq view` manages views, which reduce a JSON payload for a purpose."""

from typing import Annotated

from cyclopts import App, Parameter

from veilmq.cli.common import Data, Json, call, print_list, split_commas, visible
from veilmq.errors import SettingsError

view = App(name="view", help="Give a purpose less of a JSON payload.")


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
        filter: Apply the view to this topic filter, such as 'fleet/+/position'.
        purpose: Apply the view to readers with this purpose, or one below it.
        keep: Deliver only this field, such as trip.km. Repeat for more.
        drop: Leave this field out. Repeat for more.
        rounding: Round a field to some decimal places, such as lat=2. Repeat for more.
        every: Deliver at most one message per topic in this many seconds.
    """
    body = {"filter": filter, "purpose": purpose, "keep": split_commas(keep), "drop": split_commas(drop)}
    decimals = dict(map(_rounding, split_commas(rounding)))
    added = call(data, "PUT", "views", {**body, "round": decimals, "every": every})
    print(visible(f"The view of {filter} for {purpose} {added['effect']}"))


@view.command(name="list")
def list_views(*, as_json: Json = False, data: Data = None) -> None:
    """List the views."""
    empty = "No views. Add one with: veilmq view add FILTER --purpose PURPOSE --keep FIELD"
    print_list(call(data, "GET", "views"), ("filter", "purpose", "effect"), empty, as_json=as_json)


@view.command(name="remove")
def remove_view(filter: str, /, *, purpose: str, retract: bool = False, data: Data = None) -> None:
    """Remove a view. It still applies to messages that were published while it existed.

    Args:
        filter: Remove the view on exactly this filter.
        purpose: Remove the view for this purpose.
        retract: Treat the view as a mistake, so that queued and retained messages are delivered without it.
    """
    call(data, "DELETE", "views", filter=filter, purpose=purpose, retract=str(retract))
    print(visible(f"{'Retracted' if retract else 'Removed'} the view of {filter} for {purpose}"))


def _rounding(text: str) -> tuple[str, int]:
    field, _, decimals = text.rpartition("=")
    try:
        return field.strip(), int(decimals)
    except ValueError:
        raise SettingsError(f"write --round {visible(text)!r} as FIELD=DECIMALS, such as lat=2") from None
