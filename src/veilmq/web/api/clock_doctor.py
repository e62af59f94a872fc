"""The routes behind `veilmq clock accept` and `veilmq doctor`."""

import asyncio

from fastapi import APIRouter
from sqlalchemy import Connection

from veilmq.audit.chain import Draft
from veilmq.store.tables import clock
from veilmq.web.callers import caller_name
from veilmq.web.common import Backend


def routes(backend: Backend) -> APIRouter:
    router = APIRouter(prefix="/v1")

    @router.post("/clock/accept", status_code=202)
    async def accept() -> None:
        """Make every gateway follow the system clock within seconds, even if that sets its time back."""
        draft = Draft("clock.accepted", {"by": caller_name()})

        def accept_and_audit(connection: Connection) -> None:
            clock.accept(connection)
            backend.store.note(connection, draft)

        await backend.store.write(accept_and_audit)

    @router.post("/doctor")
    async def examine_upstream() -> list[dict[str, str]]:
        """Test the upstream broker's features, and check whether clients could bypass the gateway."""
        return await asyncio.to_thread(backend.examine)

    return router
