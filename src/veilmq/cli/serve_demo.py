"""`veilmq serve` runs the server, and `veilmq demo` runs a throwaway one with sample traffic."""

from importlib import import_module
from typing import Annotated, Literal

from cyclopts import Parameter

from veilmq.cli.common import Config, Data
from veilmq.errors import SettingsError


def serve(
    *,
    host: str | None = None,
    port: int | None = None,
    http_port: int | None = None,
    data: Data = None,
    config: Config = None,
    upstream: str | None = None,
    store: str | None = None,
    workers: int | None = None,
    mode: str | None = None,
    observe: bool = False,
    log_format: str | None = None,
) -> None:
    """Run the server until it is stopped.

    Args:
        host: Listen for MQTT on this address. Default: 127.0.0.1.
        port: Listen for MQTT on this port, or on any free one if it is 0. Default: 1883.
        http_port: Serve the admin API and the console on this port. Default: 8380.
        upstream: Forward to the MQTT 5 broker at this mqtt:// or mqtts:// URL. Default: the embedded broker.
        store: Share the database at this postgresql:// URL with other gateways. Default: SQLite, in the data
            folder.
        workers: Run this many gateway processes on the same ports. More than one needs --upstream and
            --store.
        mode: Answer a SUBSCRIBE whose purpose is not allowed as this mode says: publish, hybrid or subscribe.
        observe: Count what purposes, consent and views would withhold, but enforce none of them.
        log_format: Write the log as text or as json.
    """
    from veilmq.config.loading import load_settings

    addresses = {"host": host, "port": port, "http_port": http_port, "upstream": upstream, "store": store}
    options = {"workers": workers, "mode": mode, "log_format": log_format, "observe": observe or None}
    settings = load_settings(config, {**addresses, "data": data, **options})

    from veilmq.server import foreground, supervisor

    if settings.workers > 1:
        supervisor.supervise(settings)
    else:
        foreground.serve(settings)


def demo(
    name: Literal["purposes", "tokens", "consent", "location", "sealed", "blind", "care-home"] | None = None,
    /,
    *,
    broker: str | None = None,
    browser: Annotated[bool, Parameter(negative="--no-browser")] = True,
    data: Annotated[Data, Parameter(show=False)] = None,
) -> None:
    """Run a small simulated fleet with the console open, until Ctrl-C.

    Args:
        name: Run and check this example instead of the fleet.
        browser: Open the fleet's console in a browser.
        broker: Run the location or sealed example on this broker, such as mqtt://HOST:PORT.
    """
    import logging

    # The demo prints each refusal itself.
    logging.getLogger("veilmq").addHandler(logging.NullHandler())
    if broker and name not in ("location", "sealed"):
        raise SettingsError(f"the {name or 'fleet'} demo starts a server of its own, and takes no --broker")
    if name:
        import_module(f"veilmq.demo.{name.replace('-', '_')}").run(*filter(None, [broker]))
    else:
        import_module("veilmq.demo.fleet").run(open_browser=browser)
