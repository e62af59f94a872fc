from pathlib import Path

from veilmq.cli.common import Data


def serve(
    *,
    host: str | None = None,
    port: int | None = None,
    http_port: int | None = None,
    data: Data = None,
    config: Path | None = None,
    upstream: str | None = None,
    store: str | None = None,
    workers: int | None = None,
    mode: str | None = None,
    observe: bool = False,
    log_format: str | None = None,
) -> None:
    """Run the server until it is stopped.

    Args:
        host: The address for MQTT. Default: 127.0.0.1.
        port: The port for MQTT; 0 picks a free one. Default: 1883.
        http_port: The port of the admin API. Default: 8380.
        config: A TOML file of settings. VEILMQ_* variables win over it, and flags over both.
        upstream: Stand before this MQTT 5 broker: mqtt://HOST:PORT, or mqtts. Default: the embedded one.
        store: Share this database with other gateways: postgresql://…. Default: SQLite, in the data folder.
        workers: Run so many gateway processes on the same ports. It needs --upstream and --store.
        mode: What a SUBSCRIBE gets: publish, hybrid or subscribe.
        observe: Judge and count purposes, consent and views, but enforce none of them.
        log_format: text, or json.
    """
    from veilmq.config.loading import load_settings

    settings = load_settings(
        config,
        {
            "host": host,
            "port": port,
            "http_port": http_port,
            "data": data,
            "upstream": upstream,
            "store": store,
            "workers": workers,
            "mode": mode,
            "log_format": log_format,
            "observe": observe or None,
        },
    )

    from veilmq.server import foreground, supervisor

    (supervisor.supervise if settings.workers > 1 else foreground.serve)(settings)
