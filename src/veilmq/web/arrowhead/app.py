"""Builds the authority's HTTP application, which has its own authentication and error format."""

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import PlainTextResponse
from starlette.exceptions import HTTPException

from veilmq.arrowhead.authority import Authority
from veilmq.errors import Refusal
from veilmq.mqtt.codes import Reason
from veilmq.web.arrowhead import authorization, registry, replies
from veilmq.web.arrowhead.guard import CORE_SYSTEMS, ArrowheadGuard
from veilmq.web.callers import Callers
from veilmq.web.common import describe_problems, new_app

_STATUS: dict[int, int] = {Reason.NOT_AUTHORIZED: 401, Reason.UNSPECIFIED_ERROR: 500}


def build(authority: Authority, callers: Callers, cloud: str | None) -> FastAPI:
    app = new_app("veilmq authority")
    app.add_middleware(ArrowheadGuard, callers=callers, cloud=cloud)
    for routes in registry.routes, authorization.routes:
        app.include_router(routes(authority))

    async def echo() -> Response:
        """Answer "Got it!" to show that this core system is running. It needs no login."""
        return PlainTextResponse("Got it!")

    for name in CORE_SYSTEMS:
        app.get(f"/{name}/echo")(echo)

    @app.exception_handler(Refusal)
    async def refused(request: Request, refusal: Refusal) -> Response:
        return replies.error(_STATUS.get(refusal.code, 400), refusal.text, request.scope["path"])

    @app.exception_handler(HTTPException)
    async def failed(request: Request, error: HTTPException) -> Response:
        return replies.error(error.status_code, error.detail, request.scope["path"])

    @app.exception_handler(RequestValidationError)
    async def invalid(request: Request, error: RequestValidationError) -> Response:
        return replies.error(400, describe_problems(error), request.scope["path"])

    return app
