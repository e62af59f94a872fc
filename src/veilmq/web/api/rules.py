"""The routes for the catalog, the views and the policy file."""

import asyncio
from typing import Any

from fastapi import APIRouter, Response
from msgspec import structs
from pydantic import Field

from veilmq.admin.services import AdminServices
from veilmq.pacing import empty, sorted_in_runs
from veilmq.policy.explain import describe_view
from veilmq.policy.filters import unquoted
from veilmq.policy.purposes.catalog import Basis
from veilmq.policy.views.view import View
from veilmq.web.api.consents import TableImport
from veilmq.web.common import (
    Backend,
    Body,
    json_object_off_the_loop,
    json_off_the_loop,
    warn,
    warn_of_purposes,
)


class PurposeBody(Body):
    path: str
    basis: str | None = None
    description: str | None = None


class Purpose(Body):
    path: str
    basis: Basis
    inherited: bool
    description: str


class ViewBody(Body):
    filter: str
    purpose: str
    keep: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    round: dict[str, int] = Field(default={})
    every: float = 0


class ShownView(ViewBody):
    effect: str

    @classmethod
    def of(cls, view: View) -> "ShownView":
        return cls(**{**structs.asdict(view), "round": dict(view.round)}, effect=describe_view(view))


class PolicyBody(Body):
    toml: str
    dry_run: bool = False
    yes: bool = False
    """Accepts a file that protects subjects less."""


def routes(backend: Backend, privacy: AdminServices) -> APIRouter:
    router, policy, rules = APIRouter(prefix="/v1"), backend.policy, privacy.rules

    def shown(path: str) -> Purpose:
        catalog = policy.subjects.catalog
        listing, basis = catalog.listings[path], catalog.effective_basis(path).basis
        return Purpose(path=path, basis=basis, inherited=not listing.basis, description=listing.description)

    @router.get("/purposes")
    async def list_purposes() -> list[Purpose]:
        return list(map(shown, sorted(policy.subjects.catalog.listings)))

    @router.put("/purposes")
    async def put_purpose(body: PurposeBody, response: Response) -> Purpose:
        """What the body leaves out stays as it is."""
        earlier = policy.subjects.catalog.effective_basis(body.path).basis
        await rules.put_purpose(
            body.path, None if body.basis is None else Basis.read(body.basis), body.description
        )
        if shown(body.path).basis.always_passes and not earlier.always_passes and policy.subjects.known:
            warn(response, "from now on, no withdrawal holds this purpose back, not even an earlier one")
        return shown(body.path)

    @router.delete("/purposes", status_code=204)
    async def remove_purpose(path: str) -> None:
        await rules.remove_purpose(path)

    @router.post("/purposes/import")
    async def import_purposes(body: TableImport) -> dict[str, Any]:
        added, changed, notes = await rules.import_purposes(body.csv, body.headings(), dry_run=body.dry_run)
        return {"added": added, "changed": changed, "notes": notes}

    @router.get("/views", response_model=list[ShownView])
    async def list_views() -> Response:
        views = list(policy.views.values())
        found = await asyncio.to_thread(sorted_in_runs, views, lambda one: (one.filter, one.purpose))
        return await json_off_the_loop(ShownView.of(one).model_dump() for one in found)

    @router.put("/views")
    async def put_view(body: ViewBody, response: Response) -> ShownView:
        """Adds a view, or replaces the one for the same filter and purpose."""
        view = View(**{**dict(body), "round": tuple(body.round.items())}).read()
        if (earlier := await rules.put_view(view)) and earlier != view:
            warn(response, f"this replaces a view that {describe_view(earlier)}")
        warn_of_purposes(response, policy, [view.purpose])
        return ShownView.of(view)

    @router.delete("/views", status_code=204)
    async def remove_view(filter: str, purpose: str, retract: bool = False) -> None:
        """It goes on holding for what was published under it, unless it is retracted as a mistake."""
        await rules.remove_view(unquoted(filter, "/"), purpose, retract=retract)

    @router.get("/policy")
    async def export_policy() -> dict[str, str]:
        return {"toml": await privacy.rollout.export()}

    @router.post("/policy/import", response_model=dict[str, Any])
    async def apply_policy(body: PolicyBody) -> Response:
        """Makes the rules agree with the file, all at once or not at all."""
        differences, affected, doubts, loosens = await privacy.rollout.apply(
            body.toml, dry_run=body.dry_run, yes=body.yes
        )
        response = await json_object_off_the_loop(
            differences=(one.shown() for one in differences),
            affected=({**listener._asdict(), "effects": effects} for listener, effects in affected),
            loosens=loosens,
        )
        for doubt in doubts:
            warn(response, doubt)
        await asyncio.to_thread(empty, differences, affected)
        return response

    return router
