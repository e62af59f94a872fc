"""`veilmq status` shows the state of the server."""

from typing import Any

from veilmq.cli.common import Data, Json, call, print_json, print_list, visible
from veilmq.cli.session import print_sessions
from veilmq.cli.webhook import print_webhooks
from veilmq.errors import VeilmqError

MIB = 1 << 20


def status(*, as_json: Json = False, data: Data = None) -> None:
    """Show the state of every gateway on the store. The command fails unless this gateway is ready."""
    found = call(data, "GET", "status")
    if as_json:
        print_json(found)
    else:
        lines = {
            "state": found["state"] + (", observing and not enforcing" if found["observing"] else ""),
            "broker": found["broker"],
            "store": found["store"],
            "access": "open" if found["open"] else "by login",
            "policy": ", ".join(f"{kind}: {count}" for kind, count in found["rules"].items()),
        }
        if queues := found["queues"]:
            lines["queues"] = ", ".join(
                f"{medium}: {queues[f'{medium}_bytes'] // MIB} of {queues[f'{medium}_limit'] // MIB} MiB"
                for medium in ("memory", "disk")
            )
        rows = [*lines.items(), *(("problem", text) for text in found["problems"])]
        print("\n".join(visible(f"{name:<8}{text}") for name, text in rows), end="\n\n")
        columns = ["state", "connections", "delivered", "withheld", "revision", "version", "started", "name"]
        print_list(found["gateways"], columns if len(found["gateways"]) == 1 else ["number", *columns], "")
        for notice in dict.fromkeys(one["clock"] for one in found["gateways"] if one.get("clock")):
            print(visible(f"Clock: {notice}."))
        if found["bridges"]:
            _print_bridges(found["bridges"])
        if found["webhooks"]:
            print()
            print_webhooks(found["webhooks"])
        if queues and queues["longest"]:
            print("\nThe longest queues. `veilmq session end CLIENT_ID` ends one that nobody needs.")
            print_sessions(queues["longest"])
            if queues["refusing"]:
                print(f"Publishes to these are refused, as {queues['refusing']}.")
        if found["unassigned"]:
            print("\nUnassigned topics with traffic. `veilmq explain TOPIC --purpose P` gives the next step.")
            print_list(found["unassigned"], ("topic", "messages"), "")
        if found["unmatched_fields"]:
            print(
                "\nThese fields of views match no recent payload, so they do nothing. Check their spelling."
            )
            print_list(found["unmatched_fields"], ("filter", "purpose", "field", "payloads"), "")
        if found["leftovers"]:
            print("\nThese still hold an erased id. `veilmq subject leftovers` says what to do.")
            print_list(found["leftovers"], ("id", "what"), "")
    if found["state"] != "ready":
        raise VeilmqError(f"the gateway is {found['state']}: see its log")


def _print_bridges(bridges: list[dict[str, Any]]) -> None:
    print()
    columns = "bridge", "state", "since", "sent", "received", "dropped", "backlog", "url"
    print_list([{"bridge": one["name"], **one} for one in bridges], columns, "")
    for one in bridges:
        if one["problem"]:
            print(visible(f"Bridge {one['name']}: {one['problem']}."))
