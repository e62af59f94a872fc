"""Runs two gateways, three RabbitMQ nodes, PostgreSQL and HAProxy on loopback, until Ctrl-C."""

import argparse
import signal
import sys
from contextlib import suppress
from os.path import relpath
from pathlib import Path
from tempfile import TemporaryDirectory

from tools.cluster.processes import HOST, ClusterError
from tools.cluster.whole import Cluster

_ENDING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def main():
    parser = argparse.ArgumentParser(prog="python -m tools.cluster", description=__doc__)
    parser.add_argument("--port", type=int, default=1883, help="for MQTT clients; 0 takes any that is free")
    port = parser.parse_args().port
    if not 0 <= port <= 65_535:
        parser.error("--port must be from 0 to 65535")
    for number in _ENDING:
        signal.signal(number, _interrupt_once)
    try:
        with suppress(KeyboardInterrupt), TemporaryDirectory(prefix="veilmq-cluster-") as folder:
            cluster = Cluster(folder, port)
            print(f"starting in {folder}, which holds the logs and is removed at the end", flush=True)
            with cluster:
                print(_describe(cluster), flush=True)
                while True:
                    signal.pause()
    except ClusterError as error:
        sys.exit(f"error: {error}")


def _interrupt_once(*_):
    """A second Ctrl-C must not cut the stopping short."""
    for number in _ENDING:
        signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt


def _describe(cluster):
    proxy, (first, second) = cluster.haproxy, cluster.gateways
    veilmq = relpath(Path(sys.executable).with_name("veilmq"))
    parts = [
        ("HAProxy", proxy, f"{HOST}:{proxy.port} for clients, {HOST}:{proxy.broker_port} for the gateways"),
        *((one.name, one, f"{one.url}, {one.http_url}") for one in cluster.gateways),
        *((node.name, node, f"{HOST}:{node.port}") for node in cluster.rabbitmq.nodes),
        ("PostgreSQL", cluster.postgres, f"{HOST}:{cluster.postgres.port}"),
    ]
    lines = [
        *(f"  {name:<18} pid {part.process.pid:<8} {where}" for name, part, where in parts),
        "try:",
        f"  mosquitto_pub -p {first.port} -q 1 -t '!RESERVE/fleet/HASH{{billing}}' -n",
        f"  mosquitto_sub -p {cluster.port} -q 1 -t '!AP/fleet/HASH{{billing}}' -v",
        f"  mosquitto_pub -p {second.port} -q 1 -t fleet/7/km -m 42",
        f"  {veilmq} doctor --data {second.data}",
        f"  {veilmq} console --data {second.data}",
        f"  kill {first.process.pid}    # it drains for good, and its clients reconnect to the other gateway",
        f"ready on {cluster.url} (Ctrl-C stops everything)",
    ]
    return "\n".join(lines)


if __name__ == "__main__":
    main()
