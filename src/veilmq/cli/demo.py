from importlib import import_module
from typing import Annotated, Literal

from cyclopts import Parameter

from veilmq.cli.common import Data


def demo(
    name: Literal["purposes", "tokens", "consent"] = "purposes",
    /,
    *,
    data: Annotated[Data, Parameter(show=False)] = None,
) -> None:
    """Run a paper's example with real clients on a throwaway server, and check the outcome.

    Args:
        name: Which example.
    """
    import logging

    # The demo tells of each refusal itself.
    logging.getLogger("veilmq").addHandler(logging.NullHandler())
    import_module(f"veilmq.demo.{name}").run()
