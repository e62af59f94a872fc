"""The pages that say who has which topic or device, who had it, and which belong to nobody."""

import asyncio
from collections.abc import Iterable
from heapq import nsmallest
from math import inf
from typing import NamedTuple

from fastapi import APIRouter, Request, Response

from veilmq.mqtt.topics import has_wildcard
from veilmq.policy.engine import Policy
from veilmq.policy.history import Binding
from veilmq.web.api.status import unassigned_topics
from veilmq.web.console.rendering import PAGE_SIZE, Page, Search, Searched, render
from veilmq.web.console.site import Site


class Row(NamedTuple):
    binding: Binding
    status: str
    until: float | None
    can_retract: bool
    """A retraction takes back the open bindings on a filter, or else the latest."""


def routes(site: Site) -> APIRouter:
    router, policy = APIRouter(prefix="/bindings"), site.backend.policy

    @router.get("")
    async def list_bindings(request: Request, search: Searched) -> Response:
        owners, exact = _owners(policy, search.text)
        found, total = await asyncio.to_thread(_search, list(policy.subjects.bindings), search, exact)
        return render(
            request, "people/bindings", page=Page(search, rows_of(policy, found), total), owners=owners
        )

    @router.get("/unassigned")
    async def list_unassigned(request: Request) -> Response:
        gateways = await site.overview.gateways()
        seen = {device for one in gateways for device in one.figures.unassigned_devices}
        devices = sorted(one for one in seen if policy.rules_of_device(one).unassigned)
        return render(
            request, "people/unassigned", topics=unassigned_topics(policy, gateways), devices=devices
        )

    return router


def rows_of(policy: Policy, bindings: Iterable[Binding]) -> list[Row]:
    now, index, rows = policy.time_of_day(), policy.subjects.bindings, []
    for one in bindings:
        alike = [other for other in index.under(index.key_of(one)) if other.subject == one.subject]
        valid = [other for other in alike if not other.is_void]
        is_latest = valid[-1:] == [one] and not any(other.is_open(now) for other in valid)
        until = None if one.end_time == inf else one.end_time
        rows.append(Row(one, _status(one, now), until, one.is_open(now) or is_latest))
    return rows


def revision_of_bindings(bindings: Iterable[Binding]) -> int:
    """The revision that last changed any of them."""
    return max((revision for one in bindings for revision in one.revisions), default=0)


def _status(binding: Binding, now: float) -> str:
    if binding.is_void:
        return "retracted" if binding.retracted else "cancelled"
    if binding.holds(now):
        return "in force"
    return "planned" if binding.is_open(now) else "ended"


def _owners(policy: Policy, text: str) -> tuple[list[str], set[int]]:
    """Whose a topic or device of exactly this name is now, and the ids of all bindings that it has had."""
    if not text or has_wildcard(text):
        return [], set()
    found = policy.rules_for(text), policy.rules_of_device(text)
    owners = [name for rules in found for name, _ in rules.present.subjects]
    return list(dict.fromkeys(owners)), {one.id for rules in found for one in rules.history.bindings}


def _search(bindings: list[Binding], search: Search, exact: set[int]) -> tuple[list[Binding], int]:
    wanted = search.text.casefold()
    found = [
        one
        for one in bindings
        if one.subject is not None
        and (wanted in one.filter.casefold() or wanted in one.subject.casefold() or one.id in exact)
    ]
    first = nsmallest(search.start + PAGE_SIZE, found, key=lambda one: (one.filter, -one.added))
    return first[search.start :], len(found)
