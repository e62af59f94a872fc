"""The routes that export and apply the policy file."""

import asyncio
from typing import Any

from fastapi import APIRouter, Response

from veilmq.admin.services import AdminServices
from veilmq.pacing import empty
from veilmq.web.common import Body, json_object_response, warn


class PolicyBody(Body):
    toml: str
    dry_run: bool = False
    yes: bool = False
    """If true, the file is applied even if it protects subjects less."""


def routes(admin: AdminServices) -> APIRouter:
    router = APIRouter(prefix="/v1")

    @router.get("/policy")
    async def export_policy() -> dict[str, str]:
        """Return the reservations, purposes, templates, views and users' rights as TOML."""
        return {"toml": await admin.planner.export()}

    @router.post("/policy/import", response_model=dict[str, Any])
    async def apply_policy(body: PolicyBody) -> Response:
        """Replace the rules with those in a policy file, all at once. Rules that it lacks are removed.

        A file that protects subjects less needs `yes`. With `dry_run`, only the differences are returned.
        """
        differences, affected, warnings, loosens = await admin.planner.apply(
            body.toml, dry_run=body.dry_run, yes=body.yes
        )
        response = await json_object_response(
            differences=(one.shown() for one in differences),
            affected=({**subscriber._asdict(), "effects": effects} for subscriber, effects in affected),
            loosens=loosens,
        )
        for warning in warnings:
            warn(response, warning)
        await asyncio.to_thread(empty, differences, affected)
        return response

    return router
