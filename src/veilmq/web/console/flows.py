"""The first page: which data flows to which reader, what is withheld, and what needs a decision."""

import shlex
import time
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from math import inf, log10
from typing import NamedTuple

from fastapi import APIRouter, Request, Response

from veilmq.admin.erasure.leftovers import Leftover, Leftovers
from veilmq.audit.meter import MAX_FLOWS, FlowRate
from veilmq.errors import Refusal
from veilmq.web.api.status import shown_bridges, unassigned_topics
from veilmq.web.callers import caller_name
from veilmq.web.console import banner
from veilmq.web.console.rendering import render, url
from veilmq.web.console.site import Site

KEPT_SECONDS = 15


class CachedLeftovers:
    """The page's automatic refreshes share this cache, since listing can cost a query per leftover."""

    def __init__(self, leftovers: Leftovers) -> None:
        self._leftovers = leftovers
        self._pending: list[Leftover] = []
        self._read_at = -inf

    async def pending(self, *, may_be_stale: bool) -> list[Leftover]:
        now = time.monotonic()
        if not may_be_stale or now - self._read_at >= KEPT_SECONDS:
            self._read_at = now
            with suppress(Refusal):  # The page has to show that the store cannot be written.
                self._pending = await self._leftovers.pending()
        return self._pending


MAX_IN_A_COLUMN = 8
MAX_TO_DECIDE = 10
OTHERS, NO_PURPOSE = "all others", "no purpose"
WIDTH, BOX_WIDTH, BOX_HEIGHT, PITCH, TOP = 960, 190, 36, 54, 30


class Box(NamedTuple):
    label: str
    x: float
    y: float


class Wire(NamedTuple):
    path: str
    width: float
    kind: str
    end: tuple[float, float]


@dataclass(frozen=True, slots=True)
class Picture:
    boxes: list[Box]
    wires: list[Wire]
    height: float


def merged(flows: Iterable[FlowRate]) -> list[FlowRate]:
    """Add up the flows of several gateways, and sort them in an order that does not depend on the rates."""
    sums: dict[tuple[object, ...], FlowRate] = {}
    for flow in flows:
        key = flow.data, flow.purpose, flow.reader, flow.outcome, flow.reason
        if other := sums.get(key):
            flow = flow._replace(
                last_minute=flow.last_minute + other.last_minute,
                per_second=flow.per_second + other.per_second,
            )
        sums[key] = flow
    ranked = sorted(sums.values(), key=lambda one: -one.last_minute)
    withheld = [one for one in ranked if one.outcome == "withheld"]
    busiest = withheld[:MAX_FLOWS] + [one for one in ranked if one.outcome != "withheld"][:MAX_FLOWS]
    return sorted(busiest, key=lambda one: (one.purpose or "", one.reader, one.data, one.outcome, one.reason))


def draw(flows: list[FlowRate]) -> Picture:
    """Lay out data, purposes and readers in three columns. A withheld flow stops short of its reader."""
    routes = [(flow.data, flow.purpose or NO_PURPOSE, flow.reader) for flow in flows]
    names = [_shortlist((route[index] for route in routes), flows) for index in range(3)]
    height = TOP + PITCH * max(map(len, names))
    columns = [
        {
            name: Box(
                name, index * (WIDTH - BOX_WIDTH) / 2, (TOP + height + PITCH * (2 * row - len(own))) / 2
            )
            for row, name in enumerate(own)
        }
        for index, own in enumerate(names)
    ]
    rates: dict[tuple[Box, Box, bool], float] = {}
    for route, flow in zip(routes, flows, strict=True):
        data, purpose, reader = (
            one.get(name) or one[OTHERS] for one, name in zip(columns, route, strict=True)
        )
        for key in (data, purpose, False), (purpose, reader, flow.outcome == "withheld"):
            rates[key] = rates.get(key, 0) + flow.per_second
    wires = [
        _wire(start, end, withheld, rate, paired=(start, end, not withheld) in rates)
        for (start, end, withheld), rate in rates.items()
    ]
    return Picture([box for column in columns for box in column.values()], wires, height)


def _shortlist(names: Iterable[str], flows: list[FlowRate]) -> list[str]:
    weights: Counter[str] = Counter()
    for name, flow in zip(names, flows, strict=True):
        weights[name] += flow.last_minute
    if len(weights) <= MAX_IN_A_COLUMN:
        return list(weights)
    kept = dict(weights.most_common(MAX_IN_A_COLUMN - 1))
    return [*(name for name in weights if name in kept), OTHERS]


def _wire(start: Box, end: Box, withheld: bool, rate: float, *, paired: bool) -> Wire:
    offset = 8 if withheld else -8
    level = BOX_HEIGHT / 2 + (offset if paired else 0)
    x1, y1 = start.x + BOX_WIDTH, start.y + level
    x2, y2 = end.x - (44 if withheld else 0), end.y + level
    path = f"M{x1:.0f} {y1:.0f}C{(x1 + x2) / 2:.0f} {y1:.0f} {(x1 + x2) / 2:.0f} {y2:.0f} {x2:.0f} {y2:.0f}"
    passing = "delivered" if start.x else "asked"
    kind = ("withheld" if withheld else passing) + ("" if rate else " idle")
    return Wire(path, round(min(10, 1.5 + 2.5 * log10(1 + rate)), 1), kind, (x2, y2))


class ExampleReader(NamedTuple):
    address: str
    topic: str
    command: str


def example_reader(site: Site) -> ExampleReader:
    """Show how a reader subscribes to `fleet/#` for billing, with this server's address and keywords."""
    syntax = site.backend.syntax
    topic = f"{syntax.subscribe}/fleet/{syntax.hash}{syntax.open}billing{syntax.close}"
    login = ["-u", "NAME", "-P", "PASSWORD"] if site.backend.policy.directory.closed else []
    command = ["mosquitto_sub", "-v", "-L", f"{site.mqtt_url}/{topic}", *login]
    return ExampleReader(site.mqtt_url, topic, shlex.join(command))


def routes(site: Site) -> APIRouter:
    router, leftovers = APIRouter(), CachedLeftovers(site.admin.leftovers)

    @router.get("/")
    async def show_flows(request: Request, refresh: bool = False) -> Response:
        gateways = await site.overview.gateways()
        flows = merged(flow for one in gateways for flow in one.figures.flows)
        return render(
            request,
            "flows",
            gateways=gateways,
            passing=[flow for flow in flows if flow.outcome != "withheld"],
            withheld=[flow for flow in flows if flow.outcome == "withheld"],
            picture=draw(flows),
            box=(BOX_WIDTH, BOX_HEIGHT),
            width=WIDTH,
            most=MAX_FLOWS,
            is_open=not site.backend.policy.directory.closed,
            leftovers=await leftovers.pending(may_be_stale=refresh),
            unassigned=unassigned_topics(site.backend.policy, gateways),
            bridges=shown_bridges(gateways),
            queues=await site.broker_sessions.totals(),
            most_to_decide=MAX_TO_DECIDE,
            has_rules=len(site.backend.policy.reservations) > 0,
            example=example_reader(site),
        )

    @router.post("/leftovers")
    async def dismiss_leftover(request: Request) -> Response:
        chosen = request.state.form.get("leftover", "")
        name = next(
            (str(one) for one in await leftovers.pending(may_be_stale=False) if one.id == chosen), "it"
        )
        await site.admin.leftovers.dismiss(chosen, caller_name())
        return banner.done(request, url(""), f"Dismissed {name}. It stays as it is, and is no longer listed.")

    return router
