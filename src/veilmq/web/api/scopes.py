"""The routes for what the gateway holds of blinded policies."""

from fastapi import APIRouter

from veilmq.errors import NotFound, quoted
from veilmq.policy.blinded.rules import DropScope
from veilmq.web.common import Backend, Body


class ShownScope(Body):
    scope: str
    epoch: int
    filters: list[str]
    holders: int


def routes(backend: Backend) -> APIRouter:
    router, matcher = APIRouter(prefix="/v1"), backend.policy.matcher

    def known() -> list[bytes]:
        return sorted(matcher.charters.keys() | matcher.dossiers.keys())

    def shown(scope: bytes) -> ShownScope:
        charter, holders = matcher.charters.get(scope), matcher.dossiers.get(scope, {}).values()
        return ShownScope(
            scope=scope.hex(),
            epoch=charter.epoch if charter else 0,
            filters=[one.filter for one in charter.types] if charter else [],
            holders=sum(any(one.credentials for one in found.values()) for found in holders),
        )

    @router.get("/scopes")
    async def list_scopes() -> list[ShownScope]:
        return [shown(scope) for scope in known()]

    @router.delete("/scopes", status_code=204)
    async def remove_scope(scope: str) -> None:
        """For a scope whose authority is lost. Its events stay encrypted."""
        if not (found := next((one for one in known() if one.hex() == scope), None)):
            raise NotFound(f"there is no scope {quoted(scope)}: see `veilmq blind scope list`")
        await backend.confirm(DropScope(found))

    return router
