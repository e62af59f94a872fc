"""Many connections, persistent sessions and a large restart: veilmq beside Mosquitto."""

import argparse
import sys
import time
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import servers
from benchmarks.fleet import PURPOSE, reserve_fleet
from benchmarks.load import measure
from benchmarks.queues import BATCH, read_in_order
from tests.support.raw import Raw
from veilmq.mqtt.packets import NEVER_EXPIRES, Puback, Publish

PUBLISHERS = 250
READERS = 100


def mosquitto(data):
    saving = ["persistence true", f"persistence_location {data}/"]
    queues = ["max_queued_messages 1000000", f"max_inflight_messages {BATCH}"]
    return servers.mosquitto("set_tcp_nodelay true", *saving, *queues)


def idle(start, options):
    with start() as server, ExitStack() as stack:
        clients = [
            stack.enter_context(_client(server, f"idle-{number}")) for number in range(options.connections)
        ]
        megabytes = server.memory_mb()
        for client in clients:
            client.ping()
        return server.name, f"{megabytes:,.0f} MB"


def persistent(start, options):
    with start() as server:
        if server.name == "veilmq":
            reserve_fleet(server, PUBLISHERS)
        result = measure(server, f"-c {PUBLISHERS} -w 1 -q 1 -k", options.seconds)
        return (
            server.name,
            f"{result['msg_per_s']:,.0f} a second, p99 {result['p99_ms']:.0f} ms, all delivered",
        )


def restart(start, options):
    each = options.queued // READERS
    with start() as server:
        ours = server.name == "veilmq"
        if ours:
            reserve_fleet(server, READERS)
        _fill(server, options.retained, each, PURPOSE if ours else None)
        (server.process.kill if ours else server.process.terminate)()
        server.process.wait(60)
    with start() as server:
        began = time.monotonic()
        with _client(server, "first"):  # An open port alone does not show that the loading is over.
            seconds, megabytes = server.seconds_to_start + time.monotonic() - began, server.memory_mb()
        _check(server, options.retained, each)
        return server.name, f"{seconds:.1f} s, {megabytes:,.0f} MB, all there"


def _client(server, name, **options):
    client = Raw(server.port).connect(name, **options)
    if client.connack.reason:
        sys.exit(f"{server.name} refused {name}: {client.connack}")
    return closing(client)


def _reader(server, car):
    properties = {"session_expiry": NEVER_EXPIRES, "receive_maximum": BATCH}
    return _client(server, f"reader-{car}", persistent=True, properties=properties)


def _payload(number):
    return b"%064d" % number


def _fill(server, retained, each, purpose):
    """Each queued message is a publication of its own, as copies of one would be far cheaper to load."""
    for car in range(READERS):
        with _reader(server, car) as reader:
            reader.subscribe(f"!AP/fleet/{car}/#{{{purpose}}}" if purpose else f"fleet/{car}/#")
            reader.disconnect()
    with _client(server, "filler") as client:
        _publish(client, lambda number: f"state/{number}", retained, retain=True)
        for car in range(READERS):
            _publish(client, lambda _, car=car: f"fleet/{car}/speed", each)


def _publish(client, topic_of, total, retain=False):
    for first in range(0, total, BATCH):
        numbers = range(first, min(first + BATCH, total))
        client.send(*(Publish(topic_of(n), _payload(n), 1, retain, False, n - first + 1) for n in numbers))
        if any(client.expect(Puback).reason >= 0x80 for _ in numbers):
            sys.exit("a message was refused")


def _check(server, retained, each):
    with _client(server, "checker") as client:
        client.subscribe("state/#", qos=0)
        found = {(message := client.receive()).topic: message.payload for _ in range(retained)}
    if found != {f"state/{number}": _payload(number) for number in range(retained)}:
        sys.exit(f"{server.name} lost retained messages")
    for car in range(READERS):
        with _reader(server, car) as reader:
            read_in_order(server, reader, each, _payload)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--connections", type=int, default=10_000)
    parser.add_argument("--seconds", type=float, default=5)
    parser.add_argument("--retained", type=int, default=100_000)
    parser.add_argument("--queued", type=int, default=1_000_000)
    parser.add_argument("--only", choices=["idle", "persistent", "restart"])
    options = parser.parse_args()

    servers.allow_many_connections()
    titles = {
        idle: f"Resident memory with {options.connections:,} idle connections",
        persistent: f"QoS 1 from {PUBLISHERS} publishers to persistent sessions\n"
        "(veilmq writes to disk before it acknowledges; Mosquitto does not)",
        restart: f"Start with {options.retained:,} retained and {options.queued:,} queued messages\n"
        "(veilmq after SIGKILL; Mosquitto after SIGTERM, or it would not have saved them)",
    }
    for benchmark, title in titles.items():
        if options.only in (None, benchmark.__name__):
            print(title, flush=True)
            for launch in servers.veilmq, mosquitto:
                with TemporaryDirectory() as data:
                    name, result = benchmark(partial(launch, Path(data)), options)
                print(f"  {name:<20}{result}", flush=True)


if __name__ == "__main__":
    main()
