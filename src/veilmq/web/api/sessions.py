"""The routes for the embedded broker's sessions."""

from typing import Annotated, Any

from fastapi import APIRouter, Query
from msgspec import to_builtins

from veilmq.web.callers import caller_name
from veilmq.web.overview import BrokerSessions

MAX_LISTED = 10_000


def routes(sessions: BrokerSessions) -> APIRouter:
    router = APIRouter(prefix="/v1/sessions")

    @router.get("")
    async def list_sessions(
        search: str = "", limit: Annotated[int, Query(ge=1, le=MAX_LISTED)] = 100
    ) -> dict[str, Any]:
        """The longest queue comes first. `search` is a part of a client id or a user's name."""
        page, total = await sessions.search(search, 0, limit)
        return {"sessions": to_builtins(page), "total": total}

    @router.delete("")
    async def end_session(client_id: str) -> dict[str, Any]:
        """Disconnects the client, and drops its subscriptions and its queue. Gives what the session held."""
        return dict(to_builtins(await sessions.end(client_id, caller_name())))

    return router
