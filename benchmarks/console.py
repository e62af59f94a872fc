"""How quickly the console's pages answer for a large fleet, and what an open console costs the messages."""

import argparse
import sys
import time
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from threading import Event, Thread

from benchmarks import fleet, servers
from benchmarks.load import measure
from benchmarks.rig import RESERVATIONS
from tests.support.raw import Raw
from tests.web.visitor import Visitor

LOAD = "-c 250 -w 1"
BOUND_AT_ONCE = 50_000
POLL_SECONDS = 2
"""As in `live.js`."""
LIVE_PAGES = "/console/", "/console/consents/subject?name=7"


def connect_clients(stack, server, cars):
    for car in range(cars):
        client = stack.enter_context(closing(Raw(server.port))).connect(f"car-{car}", keep_alive=0)
        if client.subscribe(f"!AP/fleet/{car}/alerts{{{fleet.PURPOSE}}}") != [1]:
            sys.exit("a subscription was refused")


def bind_meters(call, subjects):
    rows = [f"{car},meters/{car}/#" for car in range(subjects)]
    for start in range(0, len(rows), BOUND_AT_ONCE):
        call(
            "POST",
            "subjects/import",
            {"csv": "\n".join(["subject,filter", *rows[start : start + BOUND_AT_ONCE]])},
        )


def milliseconds(ask, rounds):
    """The median and the slowest."""
    times = []
    for _ in range(rounds):
        began = time.perf_counter()
        if (status := ask()) not in (200, 303):
            sys.exit(f"a page answered with {status}")
        times.append(1000 * (time.perf_counter() - began))
    return median(times), max(times)


def withdrawals(visitor, options):
    """Each round takes another subject, since a second withdrawal would record nothing."""
    sends = []
    for number in range(options.rounds):
        visitor.get(page := f"/console/consents/subject?name={options.subjects - 2 - number}")
        sends.append(partial(visitor.post, page, **visitor.hidden(purpose=fleet.PURPOSE)))
    return lambda: sends.pop()()


def show_pages(visitor, own_page, options):
    last_page = options.subjects // 50
    paths = ["", "clients", "clients?q=car-99", "consents", "consents?q=999", f"consents?page={last_page}"]
    paths += ["consents/subject?name=7", "reservations", "purposes", "views", "users", "templates"]
    paths += ["consents/unasked", "bindings", "bindings?q=99", "bindings/unassigned", "subject_fields"]
    paths += ["presubscriptions", "queues", "bridges", "discovery", "audit", "audit?subject=7"]
    paths += ["audit?filter=fleet/7/%23", "audit?user=nobody", "audit?kind=reservation&since=2020-01-01"]
    paths += [f"explain?topic=fleet/7/speed&purpose={fleet.PURPOSE}", "fences"]
    asks = {f"/console/{path}": partial(visitor.get, f"/console/{path}") for path in paths}
    asks["A subject's own page"] = lambda: Visitor(own_page).get(own_page)
    preview = partial(
        visitor.post, "/console/reservations/edit", new="yes", action="preview", prohibit="operational"
    )
    asks["A preview for one car"] = partial(preview, filter="fleet/7/+")
    asks["A preview for the whole fleet"] = partial(preview, filter="fleet/#")
    asks["The same, if it affects nobody"] = partial(preview, filter="fleet/#", prohibit="research")
    asks["A withdrawal"] = withdrawals(visitor, options)
    print("| Page | Median, ms | Slowest, ms |\n|---|--:|--:|")
    for name, ask in asks.items():
        print("| {} | {:.0f} | {:.0f} |".format(name, *milliseconds(ask, options.rounds)), flush=True)


@contextmanager
def watching(visitor, page):
    stop, statuses = Event(), []

    def poll():
        while not stop.wait(POLL_SECONDS if statuses else 0):
            statuses.append(visitor.get(page))

    (thread := Thread(target=poll)).start()
    yield
    stop.set()
    thread.join()
    if set(statuses) != {200}:
        sys.exit(f"{page} answered with {statuses}")


def cpu_seconds(server):
    tasks = Path(f"/proc/{server.process.pid}/task").iterdir()
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def show_cost(server, visitor, options):
    """Throughput is noisy, so the processor time of one refresh is measured too."""
    rates = {page: [] for page in (None, *LIVE_PAGES)}
    for number in range(options.rounds):
        for page in list(rates)[:: -1 if number % 2 else 1]:
            with watching(visitor, page) if page else ExitStack():
                rates[page].append(measure(server, LOAD, 2 * POLL_SECONDS)["msg_per_s"])
    closed = median(rates.pop(None))
    print(f"\nWith no page open: {closed:,.0f} messages a second on `{LOAD}`.\n")
    print("| Open page | Messages a second | Ratio | Share of a core for its refreshes |\n|---|--:|--:|--:|")
    for page, own in rates.items():
        before = cpu_seconds(server)
        milliseconds(partial(visitor.get, page), 20)
        share = (cpu_seconds(server) - before) / 20 / POLL_SECONDS
        print(f"| {page} | {median(own):,.0f} | {median(own) / closed:.2f} | {share:.1%} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=100_000)
    parser.add_argument("--clients", type=int, default=10_000)
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()
    servers.allow_many_connections()
    with ExitStack() as stack:
        data = Path(stack.enter_context(TemporaryDirectory()))
        server, call = stack.enter_context(servers.veilmq(data)), fleet.api(data)
        fleet.import_fleet(server, data, RESERVATIONS, "publish")
        fleet.require_consent(server, data, options.subjects)
        bind_meters(call, options.subjects)
        connect_clients(stack, server, options.clients)
        measure(server, LOAD, 1)
        visitor = Visitor(link := call("POST", "console/link")["url"]).by_link(link)
        print(f"{options.subjects:,} subjects, {options.clients:,} clients, {RESERVATIONS:,} reservations\n")
        show_pages(visitor, call("POST", "subjects/link", {"subject": "7"})["url"], options)
        show_cost(server, visitor, options)


if __name__ == "__main__":
    main()
