"""The page with the last result of `veilmq discover`, which leads from each group to a prefilled rule."""

from collections.abc import Iterator
from typing import Any

from fastapi import APIRouter, Request, Response
from msgspec import convert

from veilmq.discovery.result import Group, StoredResult
from veilmq.discovery.suggestion import suggested_rules, suggested_templates
from veilmq.policy.engine import Policy
from veilmq.policy.filters import written_filter
from veilmq.web.api.discovery import stored_result
from veilmq.web.console.rendering import Searched, render, url
from veilmq.web.console.site import Site

_NOUNS = {"reservations": "reservation", "views": "view", "subject_fields": "subject field"}


def routes(site: Site) -> APIRouter:
    router, policy = APIRouter(), site.backend.policy

    @router.get("/discovery")
    async def show(request: Request, search: Searched) -> Response:
        stored = await stored_result(site.backend)
        result = convert(stored, StoredResult) if stored else None
        groups = {f"{one.filter} {one.format}": one for one in result.groups} if result else {}

        def row(key: str) -> tuple[Group, bool, dict[str, str]]:
            group = groups[key]
            return group, bool(policy.reservations.containing(group.filter)), dict(_forms(policy, group))

        return render(request, "discovery", result=result, page=search.among(groups, row))

    return router


def _forms(policy: Policy, group: Group) -> Iterator[tuple[str, str]]:
    """Yield each suggested kind of rule, with its form's address. The purposes are the operator's choice."""
    present = list(map(written_filter, policy.subjects.templates.texts))
    for template in suggested_templates([group], present):
        yield "template", url("templates/edit", new="yes", template=template)
    for section, rule in suggested_rules(group):
        values = {name: _typed(value) for name, value in rule.items() if name not in ("allow", "purpose")}
        yield (
            _NOUNS[section],
            url(f"{section}/edit", new="yes", filter=written_filter(group.filter), **values),
        )


def _typed(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name}={one}" for name, one in value.items())
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)
