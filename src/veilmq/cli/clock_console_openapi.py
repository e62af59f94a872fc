"""Three small commands: `veilmq clock`, `veilmq console` and `veilmq openapi`."""

from typing import Annotated

from cyclopts import App, Parameter

from veilmq.cli.common import Data, Json, call, print_json, print_result

clock = App(name="clock", help="Correct the server's time after the system clock has jumped.")


@clock.command
def accept(*, data: Data = None) -> None:
    """Tell the server that the system clock is right, after that clock has jumped.

    If this sets the server's time back, whatever expired in the meantime is valid again.
    """
    call(data, "POST", "clock/accept")
    print("Every gateway goes by the system's clock within a few seconds.")


def console(*, as_json: Json = False, data: Data = None) -> None:
    """Print a link that logs in to the console. It works once, within 15 minutes."""
    made = call(data, "POST", "console/link")
    print_result(made, made["url"], as_json=as_json)


def openapi(*, data: Annotated[Data, Parameter(show=False)] = None) -> None:
    """Print the OpenAPI description of the admin API. No server has to be running."""
    from veilmq.client.api import Api
    from veilmq.demo.stage import throwaway_server

    with throwaway_server() as server:
        print_json(Api(server.addresses.http, server.folder.token(), print).call("GET", "/openapi.json"))
