"""`veilmq view` manages views, which reduce a message for a purpose."""

from typing import Annotated, Literal

from cyclopts import App, Parameter

from veilmq.cli.changing import AS_USUAL, ChangeFlags, say
from veilmq.cli.common import Data, Json, call, print_list, split_commas, visible
from veilmq.errors import SettingsError

view = App(name="view", help="Give a purpose less of a message.")


@view.command(name="add")
def add_view(
    filter: str,
    /,
    *,
    purpose: str,
    keep: list[str] | None = None,
    drop: list[str] | None = None,
    rounding: Annotated[list[str] | None, Parameter(name="--round")] = None,
    round_time: list[str] | None = None,
    pseudonymise: list[str] | None = None,
    pseudonymise_level: list[int] | None = None,
    every: float = 0,
    format: Literal["json", "sparkplug"] | None = None,
    flags: ChangeFlags = AS_USUAL,
) -> None:
    """Add a view, or replace the one for this filter and purpose. Where several match, all apply.

    A bare value, such as 21.38, is the field `.`.

    Args:
        filter: Apply the view to this topic filter, such as 'fleet/+/position'.
        purpose: Apply the view to readers with this purpose, or one below it.
        keep: Deliver only this field, such as trip.km. Repeat for more.
        drop: Leave this field out. Repeat for more.
        rounding: Round a field to some decimal places, such as lat=2. Repeat for more.
        round_time: Round a field's time down, such as time=15m. Repeat for more.
        pseudonymise: Replace this field's value by a pseudonym. Repeat for more.
        pseudonymise_level: Replace this topic level, counted from 1, by a pseudonym. Repeat for more.
        every: Deliver at most one message per topic in this many seconds.
        format: Read payloads in this format. With sparkplug, a field is a metric's name. Default: sparkplug
            for a filter under spBv1.0/, and else json.
    """
    body = {"filter": filter, "purpose": purpose, "keep": split_commas(keep), "drop": split_commas(drop)}
    stated = {
        "round": dict(map(_rounding, split_commas(rounding))),
        "round_time": dict(map(_period, split_commas(round_time))),
        "pseudonymise": split_commas(pseudonymise),
        "pseudonymise_levels": pseudonymise_level or [],
        "every": every,
        "format": format or "",
    }
    flags.change(
        lambda added: say(f"The view of {filter} for {purpose} {added['effect']}"),
        "PUT",
        "views",
        {**body, **stated},
    )


@view.command(name="list")
def list_views(*, as_json: Json = False, data: Data = None) -> None:
    """List the views."""
    empty = "No views. Add one with: veilmq view add FILTER --purpose PURPOSE --keep FIELD"
    print_list(call(data, "GET", "views"), ("filter", "purpose", "effect"), empty, as_json=as_json)


@view.command(name="remove")
def remove_view(
    filter: str, /, *, purpose: str, retract: bool = False, flags: ChangeFlags = AS_USUAL
) -> None:
    """Remove a view. It still applies to messages that were published while it existed.

    Args:
        filter: Remove the view on exactly this filter.
        purpose: Remove the view for this purpose.
        retract: Treat the view as a mistake, so that queued and retained messages are delivered without it.
    """
    flags.change(
        f"{'Retracted' if retract else 'Removed'} the view of {filter} for {purpose}",
        "DELETE",
        "views",
        filter=filter,
        purpose=purpose,
        retract=str(retract),
    )


def _rounding(text: str) -> tuple[str, int]:
    field, _, decimals = text.rpartition("=")
    try:
        return field.strip(), int(decimals)
    except ValueError:
        raise SettingsError(f"write --round {visible(text)!r} as FIELD=DECIMALS, such as lat=2") from None


def _period(text: str) -> tuple[str, str]:
    field, found, duration = text.rpartition("=")
    if not found:
        raise SettingsError(f"write --round-time {visible(text)!r} as FIELD=DURATION, such as time=15m")
    return field.strip(), duration
