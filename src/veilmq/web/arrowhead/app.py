"""Builds the authority's HTTP application, which has its own authentication and error format."""

from fastapi import FastAPI, Response
from fastapi.responses import PlainTextResponse

from veilmq.arrowhead.authority import Authority
from veilmq.mqtt.codes import Reason
from veilmq.web.arrowhead import authorization, registry, replies
from veilmq.web.arrowhead.guard import CORE_SYSTEMS, ArrowheadGuard
from veilmq.web.callers import Callers
from veilmq.web.common import handle_errors, new_app

_STATUS: dict[int, int] = {Reason.NOT_AUTHORIZED: 401, Reason.UNSPECIFIED_ERROR: 500}


def build(authority: Authority, callers: Callers, cloud: str | None) -> FastAPI:
    app = new_app("veilmq authority")
    app.add_middleware(ArrowheadGuard, callers=callers, cloud=cloud)
    app.include_router(registry.routes(authority))
    app.include_router(authorization.routes(authority))

    async def echo() -> Response:
        """Answer "Got it!" to show that this core system is running. It needs no login."""
        return PlainTextResponse("Got it!")

    for name in CORE_SYSTEMS:
        app.get(f"/{name}/echo")(echo)

    handle_errors(app, lambda refusal: _STATUS.get(refusal.code, 400), replies.error)
    return app
