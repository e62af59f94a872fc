"""The routes for the scopes of blinded policies."""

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
        return sorted(matcher.scope_policies.keys() | matcher.holder_credentials.keys())

    def shown(scope: bytes) -> ShownScope:
        policies, holders = (
            matcher.scope_policies.get(scope),
            matcher.holder_credentials.get(scope, {}).values(),
        )
        return ShownScope(
            scope=scope.hex(),
            epoch=policies.epoch if policies else 0,
            filters=[one.filter for one in policies.types] if policies else [],
            holders=sum(any(one.credentials for one in found.values()) for found in holders),
        )

    @router.get("/scopes")
    async def list_scopes() -> list[ShownScope]:
        """List the scopes of blinded policies, each with its filters and its number of credential holders."""
        return [shown(scope) for scope in known()]

    @router.delete("/scopes", status_code=204)
    async def remove_scope(scope: str) -> None:
        """Remove a scope whose key authority is lost. Its events stay encrypted."""
        if not (found := next((one for one in known() if one.hex() == scope), None)):
            raise NotFound(f"there is no scope {quoted(scope)}: see `veilmq blind scope list`")
        await backend.confirm(DropScope(found))

    return router
