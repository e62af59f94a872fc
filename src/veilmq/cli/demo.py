from importlib import import_module
from typing import Annotated, Literal

from cyclopts import Parameter

from veilmq.cli.common import Data
from veilmq.errors import SettingsError


def demo(
    name: Literal["purposes", "tokens", "consent", "location", "sealed", "blind"] = "purposes",
    /,
    *,
    broker: str | None = None,
    data: Annotated[Data, Parameter(show=False)] = None,
) -> None:
    """Run a paper's example with real clients on a throwaway server, and check the outcome.

    Args:
        name: Which example.
        broker: For location and sealed: run it on this broker, such as mqtt://HOST:PORT.
    """
    import logging

    # The demo tells of each refusal itself.
    logging.getLogger("veilmq").addHandler(logging.NullHandler())
    if broker and name not in ("location", "sealed"):
        raise SettingsError(f"the {name} demo starts a server of its own, and takes no --broker")
    import_module(f"veilmq.demo.{name}").run(*filter(None, [broker]))
