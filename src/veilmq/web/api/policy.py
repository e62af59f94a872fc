"""The routes that export and apply the policy file."""

import asyncio
from typing import Any

from fastapi import APIRouter, Response

from veilmq.admin.preview.effects import Effect, Kind
from veilmq.admin.preview.previewer import MAX_EFFECTS
from veilmq.admin.services import AdminServices
from veilmq.pacing import empty
from veilmq.web.common import Backend, Body, json_object_response, warn


class PolicyBody(Body):
    toml: str
    dry_run: bool = False
    yes: bool = False
    """If true, the file is applied even if it protects subjects less."""


def _affected(effect: Effect) -> dict[str, Any]:
    kind, purpose, detail, _ = effect.difference
    words = f"it {kind} {effect.filter}" if kind in (Kind.GAINS, Kind.LOSES) else detail
    who = {"client_id": effect.client_id, "user": effect.principal}
    return {**who, "filter": effect.filter, "purpose": purpose, "effects": [words]}


def routes(backend: Backend, admin: AdminServices) -> APIRouter:
    router = APIRouter(prefix="/v1")

    @router.get("/policy")
    async def export_policy() -> dict[str, str]:
        """Return the reservations, purposes, templates, views and users' rights as TOML."""
        return {"toml": await admin.policy_file.export()}

    @router.post("/policy/import", response_model=dict[str, Any])
    async def apply_policy(body: PolicyBody) -> Response:
        """Replace the rules with those in a policy file, all at once. Rules that it lacks are removed.

        A file that protects subjects less needs `yes`. With `dry_run`, only the differences are returned.
        """
        with backend.previewer.watching(MAX_EFFECTS) as watch:
            differences, loosens = await admin.policy_file.apply(
                body.toml, dry_run=body.dry_run, yes=body.yes
            )
        response = await json_object_response(
            differences=(one.shown() for one in differences),
            affected=map(_affected, watch.preview.effects),
            loosens=loosens,
        )
        for warning in watch.preview.warnings:
            warn(response, warning)
        await asyncio.to_thread(empty, differences)
        return response

    return router
