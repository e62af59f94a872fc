"""The servers of one run, each started when first needed, and the turns in which they are measured."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import NamedTuple

from benchmarks import fleet, servers
from benchmarks.load import measure

RESERVATIONS = 10_000
TRIAL_SECONDS = 0.5


class Side(NamedTuple):
    name: str
    run: Callable[[], dict]


class Rig(ExitStack):
    def __init__(self, rounds, seconds):
        super().__init__()
        self.rounds, self.seconds = rounds, seconds
        self._shared = {}

    def start(self, mode="publish", upstream=None, cars=RESERVATIONS, consent=False, build=None):
        """A veilmq of the caller's own. The audit has no switch, so it is on."""
        data = Path(self.enter_context(TemporaryDirectory()))
        variables = {"PYTHONPATH": str(build.resolve())} if build else {}
        server = self.enter_context(servers.veilmq(data, upstream, VEILMQ_MODE=mode, **variables))
        if cars:
            fleet.import_fleet(server, data, cars, mode)
        if consent:
            fleet.require_consent(server, data, cars)
        return server

    def veilmq(self, mode="publish", upstream=None):
        return self._once(("veilmq", mode, upstream and upstream.port), lambda: self.start(mode, upstream))

    def mosquittos(self):
        """Nagle's algorithm, which Mosquitto leaves on, helps it on some loads and hurts it on others."""

        def start():
            stock = self.enter_context(servers.mosquitto())
            tuned = self.enter_context(servers.mosquitto("set_tcp_nodelay true"))
            tuned.name += ", no delay"
            return stock, tuned

        return self._once("mosquitto", start)

    def haproxies(self):
        return self._once(
            "haproxy", lambda: [self.enter_context(servers.haproxy(one)) for one in self.mosquittos()]
        )

    def faster(self, peers, load):
        seconds = min(self.seconds, TRIAL_SECONDS)
        return self._once(
            ("faster", load, *(one.port for one in peers)),
            lambda: max(peers, key=lambda one: measure(one, load, seconds)["msg_per_s"]),
        )

    def side(self, server, load, name=None, **options):
        name = (name or server.name) + (f" + {server.upstream.name}" if server.upstream else "")
        return Side(name, lambda: measure(server, load, self.seconds, **options))

    def in_turns(self, *sides, rounds=None):
        """Each side's medians. Every other round runs backwards, so that drift favours no side."""
        runs = {side: [] for side in sides}
        for number in range(rounds or self.rounds):
            for side in sides[:: -1 if number % 2 else 1]:
                runs[side].append(side.run())
        return [
            {"name": side.name, **{key: median(run[key] for run in own) for key in own[0]}, "runs": own}
            for side, own in runs.items()
        ]

    def _once(self, key, make):
        if key not in self._shared:
            self._shared[key] = make()
        return self._shared[key]
