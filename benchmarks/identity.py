"""What tokens, a storm of logins and many users cost: veilmq beside Mosquitto."""

import argparse
import json
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks import servers, users
from benchmarks.load import MQTTLOAD
from veilmq.cli.common import call

LOADS = ["-c 50 -w 16", "-c 250 -w 1 -q 1"]
# Paced, since a load that fills the cores would measure its own queue.
ESTABLISHED = "-c 50 -r 100 -w 1000 -q 1"
LOAD_USER = "load"


@contextmanager
def folder():
    with TemporaryDirectory() as name:
        yield Path(name)


def mqttload(server, load, seconds):
    login = ["-u", LOAD_USER, "-W", users.PASSWORD]
    return [MQTTLOAD, "-p", str(server.port), "-t", str(seconds), *login, *load.split()]


@contextmanager
def veilmq_with(names, **variables):
    with folder() as data, servers.veilmq(data, **variables) as server:
        users.move_in(data, names)
        yield server, data


def token_flags(data):
    """Each publisher logs in with a token in the paper's form, and shows it on every PUBLISH."""
    request = {"user": LOAD_USER, "form": "paper", "publish": ["fleet/#"], "lifetime": 86_400}
    pairs = f"arrowheadToken={call(data, 'POST', 'tokens', request)['token']}", f"systemName={LOAD_USER}"
    return " ".join(f"-C {pair} -U {pair}" for pair in pairs)


def tokens(options):
    print("Deliveries a second with a token on every PUBLISH (target: 70% of the plain rate)")
    with (
        veilmq_with([LOAD_USER]) as (lenient, lenient_data),
        veilmq_with([LOAD_USER], VEILMQ_PER_PACKET="true") as (strict, strict_data),
        folder() as files,
        users.mosquitto_with(files, [LOAD_USER]) as peer,
    ):
        strict.name += ", per_packet"
        peer.name += ", passing it on unread"
        flags = token_flags(lenient_data)
        cases = [(lenient, flags), (strict, token_flags(strict_data)), (peer, flags)]
        print(f"  {'load':<18}{'server':<42}{'plain':>10}{'token':>10}{'kept':>7}")
        for load in LOADS:
            for server, shown in cases:
                plain, bearing = _rates(server, [load, f"{load} {shown}"], options)
                figures = f"{plain:>10,.0f}{bearing:>10,.0f}{bearing / plain:>7.0%}"
                print(f"  {load:<18}{server.name:<42}{figures}", flush=True)


def _rates(server, loads, options):
    """In turns, so that a busy moment of the machine falls on each."""

    def rate(load):
        return json.loads(subprocess.check_output(mqttload(server, load, options.seconds)))["msg_per_s"]

    rounds = [list(map(rate, loads)) for _ in range(options.rounds)]
    return map(median, zip(*rounds, strict=True))


def storm(options):
    devices = users.names(options.logins)
    print(
        f"{len(devices):,} password logins at once, beside traffic of {ESTABLISHED} (target: p99 under 50 ms)"
    )
    print(
        f"(veilmq checks Argon2id; Mosquitto, {users.MOSQUITTO_ROUNDS} rounds of PBKDF2, which cost far less)"
    )
    with veilmq_with([LOAD_USER, *devices]) as (server, _):
        _weather(server, devices, options)
    with folder() as files, users.mosquitto_with(files, [LOAD_USER, *devices]) as server:
        _weather(server, devices, options)


def _weather(server, devices, options):
    calm = json.loads(subprocess.check_output(mqttload(server, ESTABLISHED, options.seconds)))
    print(f"  {server.name:<20}{'no logins':<12}{'':>9}  p99 {calm['p99_ms']:6.1f} ms", flush=True)
    for occasion in "first", "reconnect":
        words = mqttload(server, f"{ESTABLISHED} -e", users.TIMEOUT + 10)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with servers.stopping(subprocess.Popen(words, text=True, **pipes)) as traffic:
            traffic.stdout.readline()
            seconds, failures = users.log_in(server, devices)
            report, _ = traffic.communicate(timeout=30)
        if traffic.returncode:
            sys.exit(f"the traffic through {server.name} did not survive the logins")
        figures = (
            f"{seconds:>7.2f} s  p99 {json.loads(report)['p99_ms']:6.1f} ms  {failures:,} failed attempts"
        )
        print(f"  {server.name:<20}{occasion:<12}{figures}", flush=True)


def memory(options):
    names = users.names(options.users)
    print(f"Resident memory that {len(names):,} users add (target: under 150 MB)")
    for rights, acl in ("shared patterns", users.PATTERN), ("two topics each", users.own_topics(names)):
        with folder() as data:
            with servers.veilmq(data) as server:
                users.move_in(data, names[:1])
                empty = _settled_mb(server, names[0])
                seconds = users.move_in(data, names, acl)
                _report(server, f"{rights}, import", _settled_mb(server, names[-1]) - empty, seconds)
            with servers.veilmq(data) as server:
                added = _settled_mb(server, names[-1]) - empty
                _report(server, f"{rights}, start", added, server.seconds_to_start)
    with folder() as files:
        with users.mosquitto_with(files, names[:1]) as server:
            empty = _settled_mb(server, names[0])
        with users.mosquitto_with(files, names) as server:
            added = _settled_mb(server, names[-1]) - empty
            _report(server, "shared patterns, start", added, server.seconds_to_start)


def _settled_mb(server, user):
    """A login shows that the users are loaded."""
    users.log_in(server, [user])
    return server.memory_mb()


def _report(server, case, megabytes, seconds):
    print(f"  {server.name:<20}{case:<26}{megabytes:>6,.0f} MB{seconds:>7.1f} s", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=2)
    parser.add_argument("--logins", type=int, default=1000)
    parser.add_argument("--users", type=int, default=100_000)
    parser.add_argument("--only", choices=["tokens", "storm", "memory"])
    options = parser.parse_args()

    servers.allow_many_connections()
    for benchmark in tokens, storm, memory:
        if options.only in (None, benchmark.__name__):
            benchmark(options)


if __name__ == "__main__":
    main()
