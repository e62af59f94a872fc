"""The routes that list, save and remove views."""

import asyncio
from collections.abc import Iterator

from fastapi import APIRouter, Response
from msgspec.structs import replace
from pydantic import Field

from veilmq.admin.services import AdminServices
from veilmq.errors import quoted
from veilmq.pacing import sorted_in_runs
from veilmq.policy.engine import Policy
from veilmq.policy.explain import describe_view
from veilmq.policy.filters import unquoted
from veilmq.policy.payloads.fields import WHOLE
from veilmq.policy.payloads.formats import JSON
from veilmq.policy.views.view import View, compile_views
from veilmq.web.common import Backend, Body, json_list_response, warn, warn_of_purposes


class ViewBody(Body):
    filter: str
    purpose: str
    keep: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    round: dict[str, int] = Field(default={})
    every: float = 0
    round_time: dict[str, str] = Field(default={})
    """For each field, a duration such as `15m`."""
    pseudonymise: tuple[str, ...] = ()
    pseudonymise_levels: tuple[int, ...] = ()
    format: str = ""
    """`json` or `sparkplug`. The default is `sparkplug` for a filter under `spBv1.0/`, and else `json`."""


class ShownView(ViewBody):
    effect: str

    @classmethod
    def of(cls, view: View) -> "ShownView":
        return cls(**{**view.as_typed(), "format": view.format}, effect=describe_view(view))


def _doubts(policy: Policy, view: View) -> Iterator[str]:
    leaves_out_below = view.pseudonymise_levels and not view.filter.endswith("#")
    if leaves_out_below and policy.reservations.terms(f"{view.filter}/+").judge(view.purpose).allowed:
        yield f"the topics below keep their real names: to include them, use {view.filter}/# instead"
    plan = compile_views((replace(view, drop=()),)).plan
    for field, treatment in view.treatments():
        if not treatment.drop and field != WHOLE and view.format == JSON and plan.below(field).is_dropped:
            yield f"{quoted(field)} is not among the fields to keep, so it is left out"


def routes(backend: Backend, admin: AdminServices) -> APIRouter:
    router, policy, rules = APIRouter(prefix="/v1"), backend.policy, admin.rules

    @router.get("/views", response_model=list[ShownView])
    async def list_views() -> Response:
        """List the views, sorted by filter and purpose."""
        views = list(policy.views.values())
        found = await asyncio.to_thread(sorted_in_runs, views, lambda one: (one.filter, one.purpose))
        return await json_list_response(ShownView.of(one).model_dump() for one in found)

    @router.put("/views")
    async def put_view(body: ViewBody, response: Response) -> ShownView:
        """Add a view, or replace the one for the same filter and purpose."""
        view = View.typed(dict(body))
        if (earlier := await rules.put_view(view)) and earlier != view:
            warn(response, f"this replaces a view that {describe_view(earlier)}")
        for doubt in _doubts(policy, view):
            warn(response, doubt)
        warn_of_purposes(response, policy, [view.purpose])
        return ShownView.of(view)

    @router.delete("/views", status_code=204)
    async def remove_view(filter: str, purpose: str, retract: bool = False) -> None:
        """Remove a view. It still applies to messages published under it, unless `retract` is true."""
        await rules.remove_view(unquoted(filter, "/"), purpose, retract=retract)

    return router
