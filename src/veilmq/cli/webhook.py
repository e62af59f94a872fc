"""`veilmq webhook` manages the webhooks, and `veilmq subject receipt` shows who has confirmed an erasure."""

from pathlib import Path
from typing import Any

from cyclopts import App

from veilmq.cli.common import Data, Json, call, print_json, print_list, print_result, split_commas, visible

MAX_CA_BYTES = 1 << 19

webhook = App(name="webhook", help="Tell other systems of consents and erasures.")


@webhook.command
def add(
    url: str,
    /,
    *,
    reader: str | None = None,
    on: list[str] | None = None,
    ca_file: Path | None = None,
    as_json: Json = False,
    data: Data = None,
) -> None:
    """Add a webhook, and print the secret that its events are signed with. It is not shown again.

    Args:
        url: Post the events to this https URL. Plain http works only on loopback.
        reader: Tell it only of subjects whose data this reader got, in the terms that the reader saw.
            Without this flag, it hears of every subject by their id.
        on: Send only this event, such as consent.withdrawn or subject.erased. Repeat for more.
        ca_file: Trust the CA certificate in this file.
    """
    from veilmq.text_file import read_text

    ca = read_text(ca_file, MAX_CA_BYTES) if ca_file else None
    made = call(
        data, "POST", "webhooks", {"url": url, "reader": reader, "events": split_commas(on), "ca": ca}
    )
    text = f"Added the webhook {made['id']}. Its secret is not shown again:\n{made['secret']}"
    print_result(made, text, as_json=as_json)


@webhook.command(name="list")
def list_webhooks(*, as_json: Json = False, data: Data = None) -> None:
    """List the webhooks, with their backlogs and failures."""
    found = call(data, "GET", "webhooks")
    if as_json:
        print_json(found)
    else:
        print_webhooks(found)


@webhook.command
def remove(name: str, /, *, as_json: Json = False, data: Data = None) -> None:
    """Remove a webhook, and the events that it has not been sent.

    Args:
        name: Remove the webhook with this id or URL.
    """
    call(data, "DELETE", "webhooks", webhook=name)
    print_result({"removed": True}, "Removed the webhook", as_json=as_json)


def print_webhooks(hooks: list[dict[str, Any]]) -> None:
    rows = [{**one, "events": ", ".join(one["events"])} for one in hooks]
    print_list(rows, ("id", "url", "reader", "backlog", "failures", "events"), "There are no webhooks.")
    for one in hooks:
        if one["problem"]:
            print(visible(f"Webhook {one['id']}: {one['problem']}."))
        if one["lost"]:
            print(f"Webhook {one['id']}: {one['lost']} events found its outbox full, and were never sent.")


def receipt(reference: str | None = None, /, *, as_json: Json = False, data: Data = None) -> None:
    """Show which recipients have confirmed an erasure, and which have not.

    Args:
        reference: Show the erasure with this reference. Without one, list the latest 100 erasures.
    """
    if reference is None:
        _list_erasures(call(data, "GET", "erasures"), as_json=as_json)
        return
    found = call(data, "GET", "erasures/receipt", reference=reference)
    if as_json:
        print_json(found)
        return
    print(f"Erasure {found['reference']}, at {found['at']}")
    rows = [
        {"recipient": _named(one), "confirmed": one["confirmed"] or "not yet"} for one in found["recipients"]
    ]
    print_list(rows, ("recipient", "confirmed"), "It had no recipients.")
    if untold := [{"recipient": _named(one)} for one in found["recipients"] if one["untold"]]:
        print("\nThese may hold data under an id, topic or device that they were not told. Ask them.")
        print_list(untold, ("recipient",), "")


def _list_erasures(found: list[dict[str, Any]], *, as_json: bool) -> None:
    if as_json:
        print_json(found)
        return
    rows = []
    for one in found:
        awaited = [_named(told) for told in one["recipients"] if not told["confirmed"]]
        rows.append({**one, "awaiting": ", ".join(awaited) or "nobody"})
    print_list(rows, ("reference", "at", "awaiting"), "There are no receipts.")


def _named(told: dict[str, Any]) -> str:
    return f"{told['recipient']} ({told['host']})" if told["host"] else str(told["recipient"])
