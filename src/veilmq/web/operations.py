"""The routes for `veilmq status` and Prometheus. No metric names a subject, topic or client."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from fastapi import APIRouter, Response
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from veilmq.consent.dates import written
from veilmq.consent.leftovers import Leftovers
from veilmq.mqtt.codes import Refusal
from veilmq.policy.engine import Policy
from veilmq.web.overview import Figures, GatewayState, Overview

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
STORE_SECONDS = 2

_GAUGES: dict[str, tuple[str, Callable[[Figures], float]]] = {
    "ready": ("1 unless it drains or has no lease", lambda one: one.state == "ready"),
    "audit_written": ("0 while the audit cannot be written", lambda one: one.audit_is_written),
    "connections": ("Clients' connections", lambda one: one.connections),
    "revision": ("The latest change that it has applied", lambda one: one.revision),
    "start_time_seconds": ("When it started", lambda one: one.started),
    "peak_memory_bytes": ("Its highest resident memory", lambda one: one.peak_memory),
}


def rule_counts(policy: Policy) -> dict[str, int]:
    return {
        "reservations": len(policy.reservations),
        "purposes": len(policy.subjects.catalog.listings),
        "users": len(policy.directory.accounts),
        "subjects": len(policy.subjects.known),
        "consents": policy.subjects.consent_count,
        "views": len(policy.views),
    }


class _Collected(Collector):
    def __init__(self, policy: Policy, gateways: list[GatewayState]) -> None:
        self._policy = policy
        self._workers = [(str(one.worker), one.figures) for one in gateways if one.worker is not None]

    def collect(self) -> Iterator[Metric]:
        for name, (meaning, read) in _GAUGES.items():
            gauge = GaugeMetricFamily(f"veilmq_{name}", meaning, labels=["worker"])
            for worker, figures in self._workers:
                gauge.add_metric([worker], read(figures))
            yield gauge
        copies = CounterMetricFamily(
            "veilmq_messages", "Copies that were judged", labels=["worker", "outcome", "reason"]
        )
        incidents = CounterMetricFamily("veilmq_incidents", "Refusals and faults", labels=["worker", "kind"])
        cpu = CounterMetricFamily("veilmq_cpu_seconds", "Processor time", labels=["worker"])
        for worker, figures in self._workers:
            cpu.add_metric([worker], figures.cpu_seconds)
            for outcome, reason, count in figures.copies:
                copies.add_metric([worker, outcome, reason], count)
            for kind, count in figures.incidents.items():
                incidents.add_metric([worker, kind], count)
        rules = GaugeMetricFamily("veilmq_rules", "What the policy holds", labels=["kind"])
        for kind, count in rule_counts(self._policy).items():
            rules.add_metric([kind], count)
        observing = GaugeMetricFamily("veilmq_observing", "1 if nothing is enforced", self._policy.observing)
        yield from (copies, incidents, cpu, rules, observing)


def _shown(gateway: GatewayState) -> dict[str, Any]:
    figures = gateway.figures
    withheld = sum(count for outcome, _, count in figures.copies if outcome == "withheld")
    return {
        "number": gateway.number,
        "name": gateway.name,
        **{name: getattr(figures, name) for name in ("state", "version", "revision", "connections")},
        "started": written(figures.started),
        "delivered": sum(count for *_, count in figures.copies) - withheld,
        "withheld": withheld,
        "audit_is_written": figures.audit_is_written,
    }


def unassigned_topics(policy: Policy, gateways: list[GatewayState]) -> list[dict[str, Any]]:
    """Those with traffic on any gateway, the busiest first."""
    traffic = sum((Counter(one.figures.unassigned) for one in gateways), Counter[str]())
    return [
        {"topic": topic, "messages": count}
        for topic, count in traffic.most_common()
        if policy.place(topic).unassigned
    ]


def routes(policy: Policy, overview: Overview, leftovers: Leftovers) -> APIRouter:
    router = APIRouter()

    @router.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        """In Prometheus's text format, of the processes behind this port."""
        return Response(
            generate_latest(_Collected(policy, await overview.gateways())), media_type=CONTENT_TYPE
        )

    @router.get("/v1/status")
    async def status() -> dict[str, Any]:
        gateways, pending = await overview.gateways(), []
        with suppress(Refusal, TimeoutError):  # The status has to answer while the store does not.
            pending = await asyncio.wait_for(leftovers.pending(), STORE_SECONDS)
        return {
            "state": next(one.figures.state for one in gateways if one.name == overview.name),
            "broker": overview.broker,
            "store": overview.store,
            "mode": policy.mode,
            "observing": policy.observing,
            "open": not policy.directory.closed,
            "rules": rule_counts(policy),
            "gateways": list(map(_shown, gateways)),
            "unassigned": unassigned_topics(policy, gateways),
            "leftovers": [{"id": one.id, "what": str(one)} for one in pending],
        }

    return router
