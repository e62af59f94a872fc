"""The route by which an operator vouches for the system's clock."""

from fastapi import APIRouter
from sqlalchemy import Connection

from veilmq.audit.chain import Draft
from veilmq.store.tables import clock
from veilmq.web.callers import caller_name
from veilmq.web.common import Backend


def routes(backend: Backend) -> APIRouter:
    router = APIRouter(prefix="/v1/clock")

    @router.post("/accept", status_code=202)
    async def accept() -> None:
        """Every gateway goes by the system's clock from its next look at it, even if that is earlier."""
        draft = Draft("clock.accepted", {"by": caller_name()})

        def store(connection: Connection) -> None:
            clock.accept(connection)
            backend.records.note(connection, draft)

        await backend.records.write(store)

    return router
