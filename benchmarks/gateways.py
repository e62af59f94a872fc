"""Gateways on one PostgreSQL: the time to confirm a change, the store's load, and what a device costs."""

import argparse
import json
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from http.client import HTTPConnection
from itertools import count
from pathlib import Path
from statistics import quantiles
from tempfile import TemporaryDirectory

import psycopg

from benchmarks import fleet, servers
from benchmarks.gateways_costs import Meter, connect_all, load, seconds_of_others
from tests.support.raw import Raw
from tools.cluster.gateway import Gateway
from tools.cluster.postgres import Postgres
from tools.cluster.processes import HOST, ClusterError
from tools.cluster.rabbitmq import RabbitMq
from veilmq.folder import DataFolder
from veilmq.upstream.connection import KEEP_ALIVE

TARGET_MS = 50
CARS = 250
TURN = 20
"""Changes on one side before the next has its turn."""


class Bench(ExitStack):
    def __init__(self, options):
        super().__init__()
        self.options, self._numbers = options, count()

    def start(self):
        self.folder = Path(self.enter_context(TemporaryDirectory()))
        self.postgres = self.enter_context(Postgres(self.folder / "postgres"))
        with psycopg.connect(self.postgres.url, autocommit=True) as connection:
            connection.execute("ALTER SYSTEM SET shared_preload_libraries = 'pg_stat_statements'")
        self.postgres.restart()
        self.sql = self.enter_context(psycopg.connect(self.postgres.url, autocommit=True)).execute
        self.sql("CREATE EXTENSION pg_stat_statements")
        self.broker = self.enter_context(servers.mosquitto("set_tcp_nodelay true"))

    @contextmanager
    def gateways(self, how_many):
        """On a database of their own."""
        store, gateways = self.postgres.new_database(), []
        with ExitStack() as stack, ThreadPoolExecutor(how_many) as pool:
            for _ in range(how_many):
                gateways.append(gateway := Gateway(self.folder, f"gateway{next(self._numbers)}"))
                gateway.flags += ["--upstream", f"mqtt://{HOST}:{self.broker.port}"]
                gateway.environment |= {"VEILMQ_STORE": store, "VEILMQ_DRAIN_SECONDS": "0"}
                stack.callback(gateway.stop)
            list(pool.map(Gateway.start, gateways))
            yield gateways

    def statements(self):
        """As PostgreSQL counts them, BEGIN and COMMIT included, in all databases but the benchmark's own."""
        others = "dbid <> (SELECT oid FROM pg_database WHERE datname = current_database())"
        return int(self.sql(f"SELECT sum(calls) FROM pg_stat_statements WHERE {others}").fetchone()[0])


def confirming(bench):
    def consent(stack, gateways):
        https = [stack.enter_context(closing(HTTPConnection(HOST, one.http_port))) for one in gateways]
        tokens = [DataFolder(one.data).token() for one in gateways]

        def change(number):
            http, token = https[number % len(https)], tokens[number % len(https)]
            act = {"subject": f"driver{number}", "purpose": "billing", "act": "granted"}
            headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
            http.request("POST", "/v1/consents", json.dumps(act).encode(), headers)
            answer = (response := http.getresponse()).read()
            if response.status >= 300:
                sys.exit(f"a change was refused: {answer}")

        return change

    def reservation(stack, gateways):
        clients = [stack.enter_context(closing(Raw(one.port).connect())) for one in gateways]

        def change(number):
            if clients[number % len(clients)].publish(f"!RESERVE/fleet/{number}/HASH{{billing}}").reason:
                sys.exit("a reservation was refused")

        return change

    bench.sql("CREATE TABLE IF NOT EXISTS bare (number integer)")
    with bench.gateways(4) as four, bench.gateways(1) as one, ExitStack() as stack:
        sides = {
            "A consent by HTTP, 4 gateways": consent(stack, four),
            "A consent by HTTP, 1 gateway": consent(stack, one),
            "A reservation by MQTT, 4 gateways": reservation(stack, four),
            "A reservation by MQTT, 1 gateway": reservation(stack, one),
            "A bare INSERT and commit": lambda number: bench.sql("INSERT INTO bare VALUES (%s)", (number,)),
        }
        times = {name: [] for name in sides}
        for first in range(0, TURN + bench.options.changes, TURN):
            for name, change in sides.items():
                for number in range(first, first + TURN):
                    began = time.perf_counter()
                    change(number)
                    times[name].append(1000 * (time.perf_counter() - began))
    for name, own in times.items():
        cuts = quantiles(own[TURN:], n=100)  # The first turn warms up.
        verdict = f" (target {TARGET_MS}: {'met' if cuts[98] < TARGET_MS else 'missed'})" * ("4" in name)
        yield name, f"p50 {cuts[49]:.1f} ms, p99 {cuts[98]:.1f} ms{verdict}"


def messages(bench):
    seconds = bench.options.seconds
    with bench.gateways(1) as [gateway]:
        fleet.import_fleet(gateway, gateway.data, CARS + 1, "publish")
        fleet.require_consent(gateway, gateway.data, CARS + 1)

        def statements_a_second():
            before, began = bench.statements(), time.monotonic()
            time.sleep(seconds)
            return (bench.statements() - before) / (time.monotonic() - began)

        yield "No messages", f"{statements_a_second():.0f} statements/s"
        for name, flags in {
            "QoS 1, paced": "-q 1 -k -w 16 -r 4",
            "QoS 1, flat out": "-q 1 -k -w 1",
            "QoS 0, flat out": "-w 1",
        }.items():
            words = f"-c {CARS} -a {fleet.PURPOSE} {flags}".split()
            with load(gateway.port, [gateway.process.pid], words) as result:
                statements = statements_a_second()
            cost = f"{result['cpu_us_per_msg']:.0f} µs of the gateway's CPU each"
            yield name, f"{result['msg_per_s']:,.0f} messages/s, {cost}, {statements:.0f} statements/s"


def connections(bench):
    many = bench.options.connections
    with bench.gateways(1) as [gateway]:
        meter, store = Meter([gateway.process.pid]), Meter([bench.postgres.process.pid], with_children=True)
        memory = meter.kilobytes()
        for name, subscribing in ("New persistent sessions, subscribed", True), ("The same, resumed", False):
            with ExitStack() as stack:
                cpu, in_store, statements = meter.seconds(), store.seconds(), bench.statements()
                filters = f"!AP/fleet/%d/HASH{{{fleet.PURPOSE}}}" if subscribing else None
                seconds = connect_all(stack, gateway.port, "car", many, filters, resumed=not subscribing)
                costs = [
                    f"{many / seconds:,.0f} a second",
                    f"{1000 * (meter.seconds() - cpu) / many:.2f} ms of the gateway's CPU",
                    f"{1000 * (store.seconds() - in_store) / many:.2f} ms of PostgreSQL's",
                    f"{(bench.statements() - statements) / many:.1f} statements each",
                ]
                yield name, ", ".join(costs)
                if subscribing:
                    kilobytes = (meter.kilobytes() - memory) / many
                    idle = 1e6 * meter.cores_over(0.75 * KEEP_ALIVE) / many  # One ping to the broker each.
                    yield f"Each of {many:,}, idle", f"{kilobytes:.1f} kB, {idle:.1f} µs of CPU a second"
            meter.wait_until_quiet()


def rabbitmq(bench):
    """Directly, and summed over three nodes."""
    with RabbitMq(bench.folder / "rabbitmq") as broker:
        meter, port = Meter([node.process.pid for node in broker.nodes]), broker.ports[0]
        login = {"username": broker.username, "password": broker.password.encode()}
        words = f"-c 50 -w 4 -q 1 -k -u {broker.username} -W {broker.password}".split()
        meter.wait_until_quiet()
        with ExitStack() as stack:
            connect = partial(connect_all, stack, port, **login)
            for name, many, filters in (
                ("A connection that only publishes", bench.options.connections, None),
                ("A connection with a quorum queue", bench.options.queues, "desk/%d/#"),
            ):
                memory, idle = meter.kilobytes(), meter.cores_over(bench.options.seconds)
                seconds = connect("desk" if filters else "car", many, filters)
                meter.wait_until_quiet()
                idle = 1e6 * max(0, meter.cores_over(bench.options.seconds) - idle) / many
                cost = (
                    f"{(meter.kilobytes() - memory) / many:,.0f} kB, {idle:,.0f} µs of CPU a second when idle"
                )
                yield f"{name} ({many:,})", f"{cost}, {many / seconds:,.0f} made a second"
        meter.wait_until_quiet()
        with load(port, meter.pids, words) as result:
            time.sleep(bench.options.seconds)
        cost = f"{result['cpu_us_per_msg']:,.0f} µs of CPU each"
        yield "QoS 1 through quorum queues", f"{result['msg_per_s']:,.0f} messages/s, {cost}"


def main():
    parts = {one.__name__: one for one in (confirming, messages, connections, rabbitmq)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, nargs="+", default=list(parts))
    parser.add_argument("--changes", type=int, default=500)
    parser.add_argument("--connections", type=int, default=4000)
    parser.add_argument("--queues", type=int, default=300)
    parser.add_argument("--seconds", type=float, default=4)
    options = parser.parse_args()
    servers.allow_many_connections()
    try:
        with Bench(options) as bench:
            bench.start()
            running = [bench.postgres.process.pid, bench.broker.process.pid]
            for name in options.only:
                others, began = seconds_of_others(running), time.monotonic()
                print(f"\n| {name} | Result |\n|---|---|")
                for case, result in parts[name](bench):
                    print(f"| {case} | {result} |", flush=True)
                cores = (seconds_of_others(running) - others) / (time.monotonic() - began)
                print(f"\nOther work took {max(0, cores):.2f} of {os.cpu_count()} cores meanwhile.")
    except ClusterError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
