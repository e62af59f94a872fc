"""Gathers every gateway's statistics and clients: this one's from memory, the others' from the store."""

import resource
import sys
import time
from collections import Counter
from dataclasses import dataclass, field
from heapq import nsmallest
from importlib.metadata import version
from typing import NamedTuple

from msgspec import Struct, json
from msgspec.structs import replace

from veilmq.audit.meter import FlowRate
from veilmq.audit.service import Auditor
from veilmq.bridge.bridge import Bridge
from veilmq.bridge.state import BridgeState, ByGateway
from veilmq.clock.timekeeper import Timekeeper
from veilmq.errors import Refusal
from veilmq.sessions.model import Session
from veilmq.store.peers import Peers
from veilmq.store.shared import claims, gateways
from veilmq.store.shared.claims import Connected
from veilmq.store.shared.gateways import Member
from veilmq.transport.connection import Connections
from veilmq.web.middleware import OUT_OF_TOUCH, Readiness

WORKER_MARK = " #"
MAX_UNASSIGNED = 100
_BYTES_PER_UNIT = 1 if sys.platform == "darwin" else 1024


class Figures(Struct, frozen=True, kw_only=True):
    """A gateway's statistics. Other versions read them from the store, so every field needs a default."""

    version: str = ""
    state: str = "ready"
    started: float = 0
    revision: int = 0
    connections: int = 0
    copies: list[tuple[str, str, int]] = []
    """The number of messages judged since the start, by outcome and reason."""
    incidents: dict[str, int] = {}
    audit_is_written: bool = True
    clock: str = ""
    """A warning about the gateway's clock, or empty."""
    cpu_seconds: float = 0
    peak_memory: int = 0
    rates: tuple[float, float] = 0, 0
    """Messages delivered and withheld per second."""
    flows: list[FlowRate] = []
    unassigned: dict[str, int] = {}
    """The busiest unassigned topics, each with its messages so far."""
    unassigned_devices: list[str] = []
    """The latest device ids that were bound to nobody."""
    bridges: list[BridgeState] = []


class GatewayState(NamedTuple):
    number: int
    name: str
    worker: int | None
    """Its index among the processes behind this port, or None if it is behind another port."""
    figures: Figures


def bridges_of(gateways: list[GatewayState]) -> ByGateway:
    return {one.number: one.figures.bridges for one in gateways if one.figures.state == "ready"}


@dataclass(frozen=True, slots=True, kw_only=True)
class GatewayOverview:
    name: str
    broker: str
    store: str
    connections: Connections
    readiness: Readiness
    auditor: Auditor
    peers: Peers
    timekeeper: Timekeeper
    incidents: Counter[str]
    shares_sessions: bool
    own_bridges: list[Bridge]
    version: str = field(default_factory=lambda: version("veilmq"))
    started: float = field(default_factory=time.time)

    def figures(self) -> Figures:
        services, usage = self.connections.services, resource.getrusage(resource.RUSAGE_SELF)
        copies: Counter[tuple[str, str]] = Counter()
        for verdict, count in self.auditor.meter.totals.items():
            copies[verdict.outcome, verdict.code] += count
        return Figures(
            version=self.version,
            state=self.readiness.state,
            started=self.started,
            revision=services.policy.revision,
            connections=len(self.connections.admitted),
            copies=[(*key, count) for key, count in sorted(copies.items())],
            incidents=dict(self.incidents),
            audit_is_written=not self.auditor.is_failing,
            clock=self.timekeeper.notice,
            cpu_seconds=usage.ru_utime + usage.ru_stime,
            peak_memory=usage.ru_maxrss * _BYTES_PER_UNIT,
            rates=self.auditor.meter.rates(services.clock.now()),
            flows=self.auditor.meter.flows(services.clock.now()),
            unassigned=self._unassigned(),
            unassigned_devices=self._unassigned_devices(),
            bridges=[one.state() for one in self.own_bridges],
        )

    def as_text(self) -> str:
        return json.encode(self.figures()).decode()

    async def gateways(self) -> list[GatewayState]:
        try:
            return await self._gateways()
        except Refusal:
            return self._with_own([])

    async def bridges(self) -> ByGateway:
        """Raises `Refusal` if the other gateways cannot be seen."""
        return bridges_of(await self._gateways())

    async def _gateways(self) -> list[GatewayState]:
        has_lease = self.peers.lease is not None and self.peers.lease.holds()
        return self._with_own(await self.auditor.read(gateways.read) if has_lease else [])

    def _with_own(self, members: list[Member]) -> list[GatewayState]:
        peers = self.peers
        found = [GatewayState(peers.number, self.name, self._worker(self.name), self.figures())]
        for one in members:
            if one.run and one.run != peers.run:
                figures = json.decode(one.figures or "{}", type=Figures)
                if not one.live:
                    figures = replace(figures, state=OUT_OF_TOUCH, connections=0, rates=(0, 0), flows=[])
                found.append(GatewayState(one.number, one.name, self._worker(one.name), figures))
        return sorted(found, key=lambda one: one.number)

    async def clients(self, text: str, start: int, size: int) -> tuple[list[Connected], int]:
        here = {one.client_id: one for one in self.connections.services.sessions if one.expires_at is None}
        if self.shares_sessions:
            page, total = await self.auditor.read(lambda one: claims.search(one, text, start, size))
            own = self.peers.number
            return [
                self._shown(here[one.client_id]) if one.gateway == own and one.client_id in here else one
                for one in page
            ], total
        wanted = text.casefold()
        found = [
            key for key, one in here.items() if wanted in key.casefold() or wanted in one.owner.casefold()
        ]
        return [self._shown(here[key]) for key in nsmallest(start + size, found)[start:]], len(found)

    def _unassigned(self) -> dict[str, int]:
        policy = self.connections.services.policy
        traffic = policy.unassigned_traffic
        for topic in [one for one in traffic if not policy.rules_for(one).unassigned]:
            del traffic[topic]
        return dict(Counter(traffic).most_common(MAX_UNASSIGNED))

    def _unassigned_devices(self) -> list[str]:
        policy = self.connections.services.policy
        devices = policy.unassigned_devices
        for device in list(devices)[-MAX_UNASSIGNED:]:
            if not (device.isprintable() and policy.rules_of_device(device).unassigned):
                del devices[device]
        return list(devices)[-MAX_UNASSIGNED:]

    def _shown(self, session: Session) -> Connected:
        subscriptions = list(session.by_name.values())
        return Connected(session.client_id, session.owner, self.peers.number, session.expiry, subscriptions)

    def _worker(self, name: str) -> int | None:
        folder, mark, number = name.rpartition(WORKER_MARK)
        if mark and number.isdigit() and self.name.startswith(folder + mark):
            return int(number)
        return 0 if name == self.name else None
