"""Deliveries a second: veilmq with purposes enforced, beside Mosquitto with no rules, in turns."""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks import servers

MQTTLOAD = Path(__file__).parents[1] / "build/mqttload"
LOADS = ["-c 50 -w 16", "-c 5 -f 50 -w 8", "-c 250 -w 1", "-c 250 -w 1 -q 1"]
RESERVATIONS = 10_000
PURPOSE = "operational/billing"


def measure(server, load, seconds):
    words = [
        MQTTLOAD,
        "-p",
        str(server.port),
        "-t",
        str(seconds),
        "-P",
        str(server.process.pid),
        *load.split(),
    ]
    purpose = ["-a", PURPOSE] if server.name == "veilmq" else []
    return json.loads(subprocess.check_output([*words, *purpose]))


def compare(ours, peers, load, rounds, seconds):
    runs = [[measure(server, load, seconds) for server in (ours, *peers)] for _ in range(rounds)]
    medians = [
        {key: median(run[key] for run in column) for key in column[0]} for column in zip(*runs, strict=True)
    ]
    for server, result in zip((ours, *peers), medians, strict=True):
        print(
            f"{load:<18}{server.name:<32}{result['msg_per_s']:>10,.0f}{result['p50_ms']:>9.2f}"
            f"{result['p99_ms']:>9.2f}{result['cpu_us_per_msg']:>12.2f}"
        )
    best_peer = max(result["msg_per_s"] for result in medians[1:])
    print(
        f"{'':<18}{'veilmq / the faster Mosquitto':<32}{medians[0]['msg_per_s'] / best_peer:>10.2f}\n",
        flush=True,
    )


def seconds_for_help():
    began = time.monotonic()
    subprocess.run(
        [Path(sys.executable).with_name("veilmq"), "--help"], stdout=subprocess.DEVNULL, check=True
    )
    return time.monotonic() - began


def seconds_to_start():
    with TemporaryDirectory() as data, servers.veilmq(data) as server:
        return server.seconds_to_start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=2)
    parser.add_argument("--load", action="append", help="options of mqttload; repeat for more")
    options = parser.parse_args()

    print(f"--help answers in {median(seconds_for_help() for _ in range(options.rounds)):.2f} s")
    print(
        f"ready on a new data folder in {median(seconds_to_start() for _ in range(options.rounds)):.2f} s\n"
    )
    # Nagle's algorithm, which Mosquitto leaves on by default, helps it on some loads and hurts it on others.
    with (
        TemporaryDirectory() as data,
        servers.veilmq(data) as ours,
        servers.mosquitto() as stock,
        servers.mosquitto("set_tcp_nodelay true") as tuned,
    ):
        tuned.name += ", no delay"
        servers.reserve_fleet(ours, RESERVATIONS)
        print(f"{'load':<18}{'server':<32}{'msg/s':>10}{'p50 ms':>9}{'p99 ms':>9}{'CPU us/msg':>12}")
        for load in options.load or LOADS:
            compare(ours, [stock, tuned], load, options.rounds, options.seconds)


if __name__ == "__main__":
    main()
