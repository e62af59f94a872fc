"""`status`, `clock`, `console` and `openapi`."""

from typing import Annotated

from cyclopts import App, Parameter

from veilmq.cli.admin import call
from veilmq.cli.common import Data, Json, print_json, print_list, visible
from veilmq.cli.session import print_sessions
from veilmq.errors import VeilmqError

MIB = 1 << 20

clock = App(name="clock", help="The time that the server goes by.")


def status(*, as_json: Json = False, data: Data = None) -> None:
    """Say how the server stands, and each gateway on its store. It fails unless this one is ready."""
    found = call(data, "GET", "status")
    if as_json:
        print_json(found)
    else:
        lines = {
            "state": found["state"] + ", observing and not enforcing" * found["observing"],
            "broker": found["broker"],
            "store": found["store"],
            "access": "open" if found["open"] else "by login",
            "policy": ", ".join(f"{kind}: {count}" for kind, count in found["rules"].items()),
        }
        if queues := found["queues"]:
            lines["queues"] = ", ".join(
                f"{place}: {queues[f'{place}_bytes'] // MIB} of {queues[f'{place}_limit'] // MIB} MiB"
                for place in ("memory", "disk")
            )
        rows = [*lines.items(), *(("problem", text) for text in found["problems"])]
        print("\n".join(visible(f"{name:<8}{text}") for name, text in rows), end="\n\n")
        columns = "number", "state", "connections", "delivered", "withheld", "revision", "version", "started"
        print_list(found["gateways"], (*columns, "name")[len(found["gateways"]) == 1 :], "")
        for notice in dict.fromkeys(one["clock"] for one in found["gateways"] if one.get("clock")):
            print(visible(f"Clock: {notice}."))
        if queues and queues["longest"]:
            print("\nThe longest queues. `veilmq session end CLIENT_ID` ends one that nobody needs.")
            print_sessions(queues["longest"])
            if queues["refusing"]:
                print(f"Publishes to these are refused, as {queues['refusing']}.")
        if found["unassigned"]:
            print("\nUnassigned topics with traffic. `veilmq explain TOPIC --purpose P` gives the next step.")
            print_list(found["unassigned"], ("topic", "messages"), "")
        if found["leftovers"]:
            print("\nThese still hold an erased id. `veilmq subject leftovers` says what to do.")
            print_list(found["leftovers"], ("id", "what"), "")
    if found["state"] != "ready":
        raise VeilmqError(f"the gateway is {found['state']}: see its log")


@clock.command
def accept(*, data: Data = None) -> None:
    """Vouch for the system's clock. If the server's time was ahead of it, what ended since stands again."""
    call(data, "POST", "clock/accept")
    print("Every gateway goes by the system's clock within a few seconds.")


def console(*, as_json: Json = False, data: Data = None) -> None:
    """Print a link that logs in to the console. It works once, within 15 minutes."""
    made = call(data, "POST", "console/link")
    print_json(made) if as_json else print(made["url"])


def openapi(*, data: Annotated[Data, Parameter(show=False)] = None) -> None:
    """Print the description of the admin API. No server has to be running."""
    from veilmq.client.api import Api
    from veilmq.demo.stage import throwaway_server

    with throwaway_server() as server:
        print_json(Api(server.addresses.http, server.folder.token(), print).call("GET", "/openapi.json"))
