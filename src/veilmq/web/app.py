"""Builds the HTTP application, and serves it on the server's own loop."""

import asyncio
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import uvicorn
from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse

from veilmq.mqtt.codes import NotFound, Reason, Refusal
from veilmq.web import purposes, tokens, users
from veilmq.web.callers import Callers
from veilmq.web.common import Backend
from veilmq.web.guard import Guard, error_response

MAX_CONNECTIONS = 512
_STATUS: dict[int, int] = {Reason.UNSPECIFIED_ERROR: 503, Reason.QUOTA_EXCEEDED: 409}


def build(backend: Backend, token: str) -> FastAPI:
    # FastAPI's docs pages load from a CDN, and its telemetry would record URLs, which hold topics.
    app = FastAPI(
        title="veilmq admin API",
        version="1",
        docs_url=None,
        redoc_url=None,
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )
    app.add_middleware(Guard, callers=Callers(backend.identity, token))
    for routes in (purposes.routes, users.routes, tokens.issuer_routes, tokens.token_routes):
        app.include_router(routes(backend))

    @app.get("/healthz")
    async def health() -> dict[str, str]:
        return {"status": "ok"}

    @app.exception_handler(Refusal)
    async def refused(_: Request, refusal: Refusal) -> JSONResponse:
        return error_response(
            404 if isinstance(refusal, NotFound) else _STATUS.get(refusal.code, 400), refusal.text
        )

    @app.exception_handler(HTTPException)
    async def failed(_: Request, error: HTTPException) -> JSONResponse:
        return error_response(error.status_code, error.detail)

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> JSONResponse:
        problems = (f"{'.'.join(map(str, one['loc']))!a}: {one['msg']}" for one in error.errors()[:10])
        return error_response(400, "; ".join(problems))

    return app


class _EmbeddedServer(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # Signals belong to the process that embeds it.


@asynccontextmanager
async def serving_http(backend: Backend, token: str, listener: socket.socket) -> AsyncIterator[None]:
    config = uvicorn.Config(
        build(backend, token),
        http="h11",
        ws="none",
        lifespan="off",
        log_config=None,
        log_level="error",
        access_log=False,
        server_header=False,
        proxy_headers=False,
        limit_concurrency=MAX_CONNECTIONS,
        timeout_graceful_shutdown=2,
    )
    server = _EmbeddedServer(config)
    task = asyncio.create_task(server.serve([listener]))
    try:
        yield
    finally:
        server.should_exit = True
        await task
