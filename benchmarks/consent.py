"""What a million consents and a long audit cost."""

import argparse
import json
import random
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from datetime import date, timedelta
from functools import cache
from statistics import median, quantiles

from benchmarks import history, servers
from benchmarks.fleet import TIMEOUT, api
from benchmarks.identity import ESTABLISHED, folder
from benchmarks.load import MQTTLOAD
from veilmq.folder import DataFolder

PURPOSES = [
    *("billing", "insurance", "maintenance", "navigation", "rescue"),
    *("marketing/email", "marketing/partners", "research/safety", "research/traffic", "tolls"),
]
IMPORT_ROWS = 100_000
PUBLISHERS = 50
FEW_SUBJECTS = 100


def names(count):
    return [f"driver-{number:06}" for number in range(count)]


def some(subjects, count):
    return random.Random(count).sample(names(subjects), min(count, subjects))


def timed(work, *arguments, **named):
    began = time.perf_counter()
    result = work(*arguments, **named)
    return time.perf_counter() - began, result


def show(case, figures):
    print(f"  {case:<48}{figures}", flush=True)


def sheet(pairs):
    """Hardly two rows are alike, so the server can share little among them."""
    dice, lines = random.Random(str(pairs[0])), ["subject,purpose,until,source"]
    ends = ["", *(date.today() + timedelta(days) for days in range(30, 1100))]
    for subject, purpose in pairs:
        source = f"{dice.choice(['app', 'web form', 'paper form'])} {dice.randrange(1_000_000)}"
        lines.append(f"{subject},{purpose},{dice.choice(ends)},{source}")
    return {"csv": "\n".join(lines)}, len(pairs)


def move_in(call, body, rows):
    seconds, result = timed(call, "POST", "consents/import", body)
    if result["granted"] != rows:
        sys.exit(f"the import did not grant all {rows:,} rows: {result}")
    return seconds


@cache
def with_consents(data, subjects):
    """Gives the seconds that the imports took, and the memory after them."""
    pairs = [(name, purpose) for name in names(subjects) for purpose in PURPOSES]
    with servers.veilmq(data) as server:
        call = api(data)
        call("PUT", "subjects/templates", {"template": "fleet/{subject}/#"})
        parts = (pairs[start : start + IMPORT_ROWS] for start in range(0, len(pairs), IMPORT_ROWS))
        seconds = sum(move_in(call, *sheet(part)) for part in parts)
        return seconds, _settled_mb(server)


def _settled_mb(server):
    """The server gives back an import's memory a moment later."""
    time.sleep(1)
    return server.memory_mb()


@cache
def with_counts(data, subjects, rows):
    history.count_quickly(data, names(subjects), rows // subjects)


def memory(data, options):
    size = f"{options.subjects * len(PURPOSES):,} consents of {options.subjects:,} subjects"
    print(f"{size} (targets: under 500 MB, and ready in under 15 s)")
    seconds, megabytes = with_consents(data, options.subjects)
    show("imported", f"{megabytes:,.0f} MB, {seconds:.1f} s")
    with servers.veilmq(data) as server:
        if len(api(data)("GET", "consents", subject=names(options.subjects)[-1])) != len(PURPOSES):
            sys.exit("the consents did not survive the restart")
        show("restarted", f"{server.memory_mb():,.0f} MB, {server.seconds_to_start:.1f} s")


def traffic(data, options):
    """Every subject gets a new purpose, so each row rewrites a record and makes an audit entry."""
    print(f"An import of {options.subjects:,} rows, beside traffic of {ESTABLISHED} (target: under 20 s)")
    with_consents(data, options.subjects)
    rows = sheet([(name, "surveys") for name in names(options.subjects)])
    with servers.veilmq(data) as server:
        call = api(data)
        for car, name in enumerate(names(PUBLISHERS)):
            call("PUT", "subjects/bindings", {"subject": name, "filter": f"fleet/{car}/#"})
        _, calm = _beside_traffic(server, time.sleep, options.seconds)
        show("no import", f"p99 of the messages {calm:.1f} ms")
        seconds, busy = _beside_traffic(server, move_in, call, *rows)
        show("import", f"p99 of the messages {busy:.1f} ms, {seconds:.1f} s, {_settled_mb(server):,.0f} MB")


def _beside_traffic(server, work, *arguments):
    words = [MQTTLOAD, *f"-p {server.port} -t {TIMEOUT} -a {PURPOSES[0]} -e {ESTABLISHED}".split()]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with servers.stopping(subprocess.Popen(words, text=True, **pipes)) as load:
        load.stdout.readline()
        seconds, _ = timed(work, *arguments)
        figures, _ = load.communicate(timeout=30)
    if load.returncode:
        sys.exit("not all of the traffic was delivered")
    return seconds, json.loads(figures)["p99_ms"]


def withdrawal(data, options):
    print("A withdrawal through the API, in turns with a bare commit (target: a median under 20 ms)")
    with_consents(data, options.subjects)
    with folder() as files, closing(sqlite3.connect(files / "bare.db", isolation_level=None)) as bare:
        bare.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE acts (act)")
        with servers.veilmq(data):
            call, ours, peer = api(data), [], []
            for name in some(options.subjects, options.acts):
                act = {"subject": name, "purpose": PURPOSES[-1], "act": "withdrawn"}
                ours.append(timed(call, "POST", "consents", act)[0] * 1000)
                peer.append(timed(bare.execute, "INSERT INTO acts VALUES (?)", [json.dumps(act)])[0] * 1000)
    for case, times in ("veilmq", ours), (f"SQLite {sqlite3.sqlite_version}, one row", peer):
        show(case, f"median {median(times):.2f} ms, p99 {quantiles(times, n=100)[-1]:.2f} ms")


def report(data, options):
    print(f"One subject's report through the API, from {options.rows:,} rows (target: under 1 s)")
    _reports(data, options.subjects, options)
    with folder() as other:
        _reports(other, FEW_SUBJECTS, options)
        words = [sys.executable, "-m", "veilmq", "audit", "verify", "--json", "--data", other]
        seconds, output = timed(subprocess.check_output, words)
        show(f"audit verify, of those {json.loads(output)['rows']:,} rows", f"{seconds:.1f} s")


def _reports(data, subjects, options):
    with_counts(data, subjects, options.rows)
    minutes, times = options.rows // subjects, []
    with servers.veilmq(data):
        for name in some(subjects, options.rounds):
            seconds, lines = timed(api(data), "GET", "audit/report", subject=name, reader=history.FLOW.reader)
            if [line["delivered"] for line in lines] != [minutes]:
                sys.exit(f"the report should show {minutes:,} deliveries: {lines}")
            times.append(seconds)
    days = minutes / history.MINUTES_A_DAY
    period = f"{days:,.0f} days" if days >= 2 else f"{minutes:,} minutes"
    show(f"{subjects:,} subjects over {period}", f"median {median(times):.3f} s, slowest {max(times):.3f} s")


def erasure(data, options):
    print(f"An erasure, among {options.subjects * len(PURPOSES):,} consents and {options.rows:,} audit rows")
    with_consents(data, options.subjects)
    with_counts(data, options.subjects, options.rows)
    times = {"the file had no remnant": [], "the file had to be rewritten": []}
    with servers.veilmq(data):
        for name in some(options.subjects, options.rounds):
            before = history.rewrites(data)
            seconds, receipt = timed(api(data), "POST", "subjects/erase", {"subject": name})
            if not (receipt["erased"] and receipt["consents"] and receipt["readers"]):
                sys.exit(f"the erasure did not find the subject: {receipt}")
            list(times.values())[history.rewrites(data) != before].append(seconds)
    for case, own in times.items():
        show(case, f"median {median(own):.2f} s, {len(own)} of {options.rounds}" if own else "none")
    show("the size of the file", f"{DataFolder(data).database.stat().st_size / 1e6:,.0f} MB")


def growth(_, options):
    print("Bytes that the audit grows by")
    with folder() as data:
        history.count(data, names(FEW_SUBJECTS), 1)
        before = history.audit_bytes(data)
        history.count(data, names(FEW_SUBJECTS), history.MINUTES_A_DAY)
        added = (history.audit_bytes(data) - before) / FEW_SUBJECTS
        show(f"a message a minute to one reader, {FEW_SUBJECTS} subjects", f"{added:,.0f} a subject and day")
    with folder() as data, servers.veilmq(data):
        call = api(data)
        call("PUT", "subjects/templates", {"template": "fleet/{subject}/#"})
        before = history.audit_bytes(data)
        for name in names(options.acts):
            call("POST", "consents", {"subject": name, "purpose": PURPOSES[0], "source": "web form 123456"})
        show("a grant through the API", f"{(history.audit_bytes(data) - before) / options.acts:,.0f} an act")


def main():
    benchmarks = {one.__name__: one for one in (memory, traffic, withdrawal, report, erasure, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=100_000, help=f"each has {len(PURPOSES)} consents")
    parser.add_argument("--rows", type=int, default=10_000_000, help="of counts in the audit")
    parser.add_argument("--acts", type=int, default=500, help="withdrawals, and grants")
    parser.add_argument("--rounds", type=int, default=5, help="reports, and erasures")
    parser.add_argument("--seconds", type=float, default=3, help="of traffic with no import")
    parser.add_argument("--only", choices=benchmarks)
    options = parser.parse_args()

    with folder() as data:
        for name, benchmark in benchmarks.items():
            if options.only in (None, name):
                benchmark(data, options)


if __name__ == "__main__":
    main()
