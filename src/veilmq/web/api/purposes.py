"""The routes for the catalog of purposes."""

from typing import Any

from fastapi import APIRouter, Response

from veilmq.admin.services import AdminServices
from veilmq.policy.purposes.catalog import Basis
from veilmq.web.api.consents import TableOptions
from veilmq.web.common import Backend, Body, warn


class PurposeBody(Body):
    path: str
    basis: str | None = None
    description: str | None = None


class Purpose(Body):
    path: str
    basis: Basis
    inherited: bool
    description: str


class PurposesImport(TableOptions):
    csv: str | list[str]


def routes(backend: Backend, admin: AdminServices) -> APIRouter:
    router, policy, rules = APIRouter(prefix="/v1"), backend.policy, admin.rules

    def shown(path: str) -> Purpose:
        catalog = policy.subjects.catalog
        entry, basis = catalog.listings[path], catalog.effective_basis(path).basis
        return Purpose(path=path, basis=basis, inherited=not entry.basis, description=entry.description)

    @router.get("/purposes")
    async def list_purposes() -> list[Purpose]:
        """List the purposes in the catalog, with their legal bases."""
        return list(map(shown, sorted(policy.subjects.catalog.listings)))

    @router.put("/purposes")
    async def put_purpose(body: PurposeBody, response: Response) -> Purpose:
        """Add a purpose to the catalog, or change it. A field that the body leaves out is unchanged."""
        earlier = policy.subjects.catalog.effective_basis(body.path).basis
        await rules.put_purpose(
            body.path, None if body.basis is None else Basis.read(body.basis), body.description
        )
        if shown(body.path).basis.always_passes and not earlier.always_passes and policy.subjects.known:
            warn(response, "from now on, no withdrawal holds this purpose back, not even an earlier one")
        return shown(body.path)

    @router.delete("/purposes", status_code=204)
    async def remove_purpose(path: str) -> None:
        """Remove a purpose from the catalog. Its legal basis is then its parent's, or else consent."""
        await rules.remove_purpose(path)

    @router.post("/purposes/import")
    async def import_purposes(body: PurposesImport) -> dict[str, Any]:
        """Import purposes from a CSV text, or a list of them. If any row is invalid, nothing is imported."""
        added, changed, notes = await rules.import_purposes(body.csv, body.headings(), dry_run=body.dry_run)
        return {"added": added, "changed": changed, "notes": notes}

    return router
