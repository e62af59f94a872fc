"""Builds the HTTP application, and serves it on the server's own loop."""

import asyncio
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from functools import cache
from typing import Any

import uvicorn
from fastapi import FastAPI
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.protocols.http.h11_impl import H11Protocol

from veilmq.web.api import (
    audit,
    audit_export,
    bindings,
    clock_doctor,
    consents,
    discovery,
    explain,
    issuers,
    links,
    notices,
    policy,
    presubscriptions,
    purposes,
    recipients,
    reservations,
    restrictions,
    ropa,
    scopes,
    sessions,
    subjects,
    tokens,
    users,
    views,
)
from veilmq.web.arrowhead.guard import CORE_SYSTEMS
from veilmq.web.callers import Callers
from veilmq.web.common import Backend, Body, handle_errors, new_app, status_of
from veilmq.web.console.site import CONSOLE, LOGIN, OWN_PAGE, Site
from veilmq.web.lookups import Lookups
from veilmq.web.middleware import PUBLIC_PATHS, AdminGuard, Readiness, error_response
from veilmq.web.previews import PARAMETERS, PREVIEWED

MAX_CONNECTIONS = 512


class Failure(Body):
    error: str


def build(backend: Backend, site: Site | None, callers: Callers, readiness: Readiness) -> FastAPI:
    app = new_app("veilmq admin API")
    app.router.responses |= {codes: {"model": Failure} for codes in ("4XX", "5XX")}
    app.add_middleware(AdminGuard, callers=callers, lookups=Lookups(backend.store))
    for resource in reservations, explain, users, scopes, issuers, tokens, audit, audit_export, clock_doctor:
        app.include_router(resource.routes(backend))
    if site:  # An authority that runs alone has no messages to govern.
        from veilmq.web.api import status

        for resource in consents, subjects, bindings, purposes, views, notices, restrictions:
            app.include_router(resource.routes(backend, site.admin))
        app.include_router(explain.payload_routes(backend, site.admin))
        app.include_router(policy.routes(backend, site.admin))
        app.include_router(presubscriptions.routes(backend))
        app.include_router(ropa.routes(site.admin))
        app.include_router(discovery.routes(backend))
        app.include_router(links.routes(site))
        app.include_router(recipients.routes(site.admin))
        app.include_router(sessions.routes(site.broker_sessions))
        app.include_router(status.routes(site, readiness))

    @app.get("/healthz")
    @app.head("/healthz", include_in_schema=False)
    async def health() -> dict[str, str | list[str]]:
        """Report whether the server has problems. It needs no login.

        The status code is always 200, because a restart would fix none of them.
        """
        problems = readiness.problems()
        return {"status": "degraded", "problems": problems} if problems else {"status": "ok"}

    @app.get("/readyz")
    @app.head("/readyz", include_in_schema=False)
    async def ready() -> JSONResponse:
        """Report whether the gateway is ready for clients. It needs no login.

        The status code is 503 while the gateway drains, or has lost touch with its shared store.
        """
        return JSONResponse({"status": (state := readiness.state)}, 200 if state == "ready" else 503)

    handle_errors(app, status_of, lambda status, text, _: error_response(status, text))
    _describe_middleware(app)
    return app


def _describe_middleware(app: FastAPI) -> None:
    """Add the logins and the previews to the OpenAPI document, as FastAPI cannot see the middleware."""
    describe = app.openapi

    def described() -> dict[str, Any]:
        document = describe()
        schemes = {scheme: {"type": "http", "scheme": scheme} for scheme in ("bearer", "basic")}
        document["components"]["securitySchemes"] = schemes
        document["security"] = [{scheme: []} for scheme in schemes]
        for path in PUBLIC_PATHS:
            document["paths"][path]["get"]["security"] = []
        for method, paths in PREVIEWED.items():
            for path in filter(document["paths"].__contains__, paths):
                operation = document["paths"][path][method.lower()]
                named = {one["name"] for one in operation.setdefault("parameters", [])}
                operation["parameters"] += [
                    {
                        "name": name,
                        "in": "query",
                        "required": False,
                        "schema": {"type": "boolean", "default": False, "description": text},
                    }
                    for name, text in PARAMETERS.items()
                    if name not in named
                ]
        return document

    app.openapi = described  # type: ignore[method-assign]


def build_pages(site: Site) -> ASGIApp:
    from veilmq.web.console import app

    return app.build(site)


def on_first_request(build_app: Callable[[], ASGIApp]) -> ASGIApp:
    """Build an application on a thread at its first request, since that takes a tenth of a second."""

    @cache
    def building() -> asyncio.Future[ASGIApp]:
        return asyncio.ensure_future(asyncio.to_thread(build_app))

    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        app = await asyncio.shield(building())
        await app(scope, receive, send)

    return serve


def on_one_port(admin: ASGIApp, authority: ASGIApp, pages: ASGIApp | None) -> ASGIApp:
    """Route each request to one of the applications by its path. Each does its own authentication."""
    by_first_level = dict.fromkeys(CORE_SYSTEMS, authority)
    by_first_level |= {area.lstrip("/"): pages for area in ("/", CONSOLE, LOGIN, OWN_PAGE) if pages}

    async def dispatch(scope: Scope, receive: Receive, send: Send) -> None:
        path = scope["path"]
        app = by_first_level.get(path[1:].partition("/")[0], admin) if path.startswith("/") else admin
        await app(scope, receive, send)

    return dispatch


class _EmbeddedServer(uvicorn.Server):
    """This server stops at once if no client is connected, where uvicorn's would sleep for up to 0.2 s."""

    def __init__(self, config: uvicorn.Config) -> None:
        super().__init__(config)
        self.stopping = asyncio.Event()

    async def main_loop(self) -> None:
        ticking = asyncio.create_task(super().main_loop())
        try:
            await self.stopping.wait()
        finally:
            ticking.cancel()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        for server in self.servers:
            server.close()
        await asyncio.sleep(0)  # A connection that was just accepted registers itself.
        if self.server_state.connections or self.server_state.tasks:
            await super().shutdown(sockets)

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # Signals belong to the process that embeds it.


@asynccontextmanager
async def serving_http(
    app: ASGIApp,
    listener: socket.socket,
    tls: ssl.SSLContext | None = None,
    protocol: type[H11Protocol] = H11Protocol,
) -> AsyncIterator[None]:
    config = uvicorn.Config(
        app,
        http=protocol,
        ssl_context_factory=None if tls is None else lambda *_: tls,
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
        server.stopping.set()
        await task
