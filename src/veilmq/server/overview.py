"""Gathers the gateways' figures and clients, this one's from memory and the others' from the store."""

import resource
import sys
import time
from collections import Counter
from contextlib import suppress
from heapq import nsmallest
from importlib.metadata import version

from msgspec import json
from msgspec.structs import replace

from veilmq.errors import Refusal
from veilmq.server.core import Core
from veilmq.sessions.model import Session
from veilmq.store.shared import gateways, presence
from veilmq.store.shared.presence import Connected
from veilmq.transport.connection import Connections
from veilmq.web.middleware import OUT_OF_TOUCH, Readiness
from veilmq.web.overview import Figures, GatewayState

WORKER_MARK = " #"
MAX_UNASSIGNED = 100
_BYTES_PER_UNIT = 1 if sys.platform == "darwin" else 1024


class GatewayOverview:
    def __init__(
        self, core: Core, name: str, connections: Connections, readiness: Readiness, broker: str, store: str
    ) -> None:
        self.broker = broker
        self.store = store
        self._core = core
        self.name = name
        self._connections = connections
        self._readiness = readiness
        self._version, self._started = version("veilmq"), time.time()

    def figures(self) -> Figures:
        core, usage = self._core, resource.getrusage(resource.RUSAGE_SELF)
        copies: Counter[tuple[str, str]] = Counter()
        for verdict, count in core.auditor.meter.totals.items():
            copies[verdict.outcome, verdict.code] += count
        return Figures(
            version=self._version,
            state=self._readiness.state,
            started=self._started,
            revision=core.services.policy.revision,
            connections=len(self._connections.admitted),
            copies=[(*key, count) for key, count in sorted(copies.items())],
            incidents=dict(core.incidents.totals),
            audit_is_written=not core.auditor.is_failing,
            clock=core.timekeeper.notice,
            cpu_seconds=usage.ru_utime + usage.ru_stime,
            peak_memory=usage.ru_maxrss * _BYTES_PER_UNIT,
            rates=core.auditor.meter.rates(core.services.clock.now()),
            flows=core.auditor.meter.flows(core.services.clock.now()),
            unassigned=self._unassigned(),
        )

    def as_text(self) -> str:
        return json.encode(self.figures()).decode()

    async def gateways(self) -> list[GatewayState]:
        peers, members = self._core.peers, []
        if peers.lease and peers.lease.holds():
            with suppress(Refusal):
                members = await self._core.auditor.read(gateways.read)
        found = [GatewayState(peers.number, self.name, self._worker(self.name), self.figures())]
        for one in members:
            if one.run and one.run != peers.run:
                said = json.decode(one.figures or "{}", type=Figures)
                figures = (
                    said
                    if one.live
                    else replace(said, state=OUT_OF_TOUCH, connections=0, rates=(0, 0), flows=[])
                )
                found.append(GatewayState(one.number, one.name, self._worker(one.name), figures))
        return sorted(found, key=lambda one: one.number)

    async def clients(self, text: str, start: int, size: int) -> tuple[list[Connected], int]:
        core = self._core
        here = {one.client_id: one for one in core.services.sessions if one.expires_at is None}
        if core.stored_sessions:
            page, total = await core.auditor.read(lambda one: presence.search(one, text, start, size))
            own = core.peers.number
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
        policy = self._core.services.policy
        traffic = policy.unassigned_traffic
        for topic in [one for one in traffic if not policy.place(one).unassigned]:
            del traffic[topic]
        return dict(Counter(traffic).most_common(MAX_UNASSIGNED))

    def _shown(self, session: Session) -> Connected:
        subscriptions = list(session.by_name.values())
        return Connected(
            session.client_id, session.owner, self._core.peers.number, session.expiry, subscriptions
        )

    def _worker(self, name: str) -> int | None:
        folder, mark, number = name.rpartition(WORKER_MARK)
        if mark and number.isdigit() and self.name.startswith(folder + mark):
            return int(number)
        return 0 if name == self.name else None
