"""The routes for the embedded broker's sessions."""

from typing import Annotated, Any

from fastapi import APIRouter, Query
from msgspec import to_builtins

from veilmq.admin.sessions import SessionAdmin
from veilmq.web.callers import caller_name

MAX_LISTED = 10_000


def routes(sessions: SessionAdmin) -> APIRouter:
    router = APIRouter(prefix="/v1/sessions")

    @router.get("")
    async def list_sessions(
        search: str = "", limit: Annotated[int, Query(ge=1, le=MAX_LISTED)] = 100
    ) -> dict[str, Any]:
        """List the embedded broker's sessions, with the longest queue first.

        `search` selects those whose client id or user name contains that text.
        """
        page, total = await sessions.search(search, 0, limit)
        return {"sessions": to_builtins(page), "total": total}

    @router.get("/one")
    async def show_session(client_id: str) -> dict[str, Any]:
        """Return what one session holds."""
        return dict(to_builtins(sessions.get(client_id)))

    @router.delete("")
    async def end_session(client_id: str) -> dict[str, Any]:
        """Disconnect a client, delete its subscriptions and its queue, and return what the session held."""
        return dict(to_builtins(await sessions.end(client_id, caller_name())))

    return router
