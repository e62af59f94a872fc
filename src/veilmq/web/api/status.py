"""The routes for `veilmq status` and Prometheus. No metric names a subject or a topic."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from fastapi import APIRouter, Response
from msgspec import to_builtins
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from veilmq.admin.recipients.webhooks import WebhookState
from veilmq.admin.sessions import QueueTotals
from veilmq.admin.view_samples import unmatched_fields
from veilmq.bridge.state import CONNECTED, BridgeState, in_charge
from veilmq.dates import format_time
from veilmq.errors import Refusal
from veilmq.policy.engine import Policy
from veilmq.web.console.site import Site
from veilmq.web.middleware import Readiness
from veilmq.web.overview import Figures, GatewayState, bridges_of

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
STORE_SECONDS = 2
MAX_UNMATCHED = 100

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
        "users": policy.directory.user_count,
        "subjects": len(policy.subjects.known),
        "consents": policy.subjects.consent_count,
        "views": len(policy.views),
    }


class _Collected(Collector):
    def __init__(
        self,
        policy: Policy,
        gateways: list[GatewayState],
        queues: QueueTotals | None,
        webhooks: list[WebhookState],
    ) -> None:
        self._webhooks = webhooks
        self._queues = queues
        self._policy = policy
        self._bridges = [one for _, one in in_charge(bridges_of(gateways))]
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
        if self._bridges:
            yield from _bridge_metrics(self._bridges)
        if self._webhooks:
            yield from _webhook_metrics(self._webhooks)
        if self._queues:
            yield from _queue_metrics(self._queues)


def _bridge_metrics(bridges: list[BridgeState]) -> Iterator[Metric]:
    up = GaugeMetricFamily(
        "veilmq_bridge_connected", "1 while any gateway has it connected", labels=["bridge"]
    )
    backlog = GaugeMetricFamily("veilmq_bridge_backlog", "Messages that wait to go out", labels=["bridge"])
    crossed = CounterMetricFamily("veilmq_bridge_messages", "Its messages", labels=["bridge", "outcome"])
    for one in bridges:
        up.add_metric([one.name], one.state == CONNECTED)
        if one.backlog is not None:
            backlog.add_metric([one.name], one.backlog)
        for outcome in "sent", "received", "dropped":
            crossed.add_metric([one.name, outcome], getattr(one, outcome))
    yield from (up, backlog, crossed)


def _webhook_metrics(webhooks: list[WebhookState]) -> Iterator[Metric]:
    backlog = GaugeMetricFamily("veilmq_webhook_backlog", "Events that wait to be sent", labels=["webhook"])
    failures = CounterMetricFamily("veilmq_webhook_failures", "Attempts that failed", labels=["webhook"])
    lost = CounterMetricFamily("veilmq_webhook_lost", "Events that found the outbox full", labels=["webhook"])
    for one in webhooks:
        backlog.add_metric([one.id], one.backlog)
        failures.add_metric([one.id], one.failures)
        lost.add_metric([one.id], one.lost)
    yield from (backlog, failures, lost)


def _queue_metrics(queues: QueueTotals) -> Iterator[Metric]:
    held = GaugeMetricFamily("veilmq_queue_bytes", "What all queues hold", labels=["place"])
    limit = GaugeMetricFamily("veilmq_queue_limit_bytes", "What all queues may hold", labels=["place"])
    held.add_metric(["memory"], queues.memory_bytes)
    held.add_metric(["disk"], queues.disk_bytes)
    limit.add_metric(["memory"], queues.memory_limit)
    limit.add_metric(["disk"], queues.disk_limit)
    longest = GaugeMetricFamily("veilmq_queued_messages", "The longest queues", labels=["client_id"])
    for session in queues.longest:
        longest.add_metric([session.client_id], session.messages)
    meaning = "1 while publishes to the long queues are refused"
    yield from (held, limit, longest, GaugeMetricFamily("veilmq_queues_full", meaning, bool(queues.refusing)))


def _shown(gateway: GatewayState) -> dict[str, Any]:
    figures = gateway.figures
    withheld = sum(count for outcome, _, count in figures.copies if outcome == "withheld")
    return {
        "number": gateway.number,
        "name": gateway.name,
        **{name: getattr(figures, name) for name in ("state", "version", "revision", "connections")},
        "started": format_time(figures.started),
        "delivered": sum(count for *_, count in figures.copies) - withheld,
        "withheld": withheld,
        "audit_is_written": figures.audit_is_written,
        "clock": figures.clock or None,
    }


def shown_bridges(gateways: list[GatewayState]) -> list[dict[str, Any]]:
    return [
        {
            **{
                name: getattr(one, name) for name in ("name", "url", "purpose", "state", "version", "problem")
            },
            **{name: getattr(one, name) for name in ("sent", "received", "dropped", "backlog")},
            "out": one.outward,
            "in": one.inward,
            "connected": one.state == CONNECTED,
            "since": format_time(one.since),
            "gateway": number,
        }
        for number, one in in_charge(bridges_of(gateways))
    ]


def unassigned_topics(policy: Policy, gateways: list[GatewayState]) -> list[dict[str, Any]]:
    """List the topics that have traffic on any gateway but no subject, the busiest first."""
    traffic = sum((Counter(one.figures.unassigned) for one in gateways), Counter[str]())
    return [
        {"topic": topic, "messages": count}
        for topic, count in traffic.most_common()
        if policy.rules_for(topic).unassigned
    ]


def routes(site: Site, readiness: Readiness) -> APIRouter:
    router, policy, overview = APIRouter(), site.backend.policy, site.overview

    async def webhooks() -> list[WebhookState]:
        with suppress(Refusal, TimeoutError):
            return await asyncio.wait_for(site.admin.webhooks.states(), STORE_SECONDS)
        return []

    @router.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        """Return the metrics of the gateway processes behind this port, in Prometheus's text format."""
        collected = _Collected(
            policy, await overview.gateways(), await site.broker_sessions.totals(), await webhooks()
        )
        return Response(generate_latest(collected), media_type=CONTENT_TYPE)

    @router.get("/v1/status")
    async def status() -> dict[str, Any]:
        """Report the state of every gateway on the store, the queues, and what needs attention."""
        gateways, pending = await overview.gateways(), []
        with suppress(Refusal, TimeoutError):  # The status has to answer while the store does not.
            pending = await asyncio.wait_for(site.admin.leftovers.pending(), STORE_SECONDS)
        unmatched = await unmatched_fields(policy, policy.recent_payloads, list(policy.views.values()))
        return {
            "state": next(one.figures.state for one in gateways if one.name == overview.name),
            "problems": readiness.problems(),
            "broker": overview.broker,
            "store": overview.store,
            "mode": policy.mode,
            "observing": policy.observing,
            "open": not policy.directory.closed,
            "rules": rule_counts(policy),
            "gateways": list(map(_shown, gateways)),
            "bridges": shown_bridges(gateways),
            "webhooks": to_builtins(await webhooks()),
            "queues": to_builtins(await site.broker_sessions.totals()),
            "unassigned": unassigned_topics(policy, gateways),
            "unmatched_fields": [one._asdict() for one in unmatched[:MAX_UNMATCHED]],
            "leftovers": [{"id": one.id, "what": str(one)} for one in pending],
        }

    return router
