"""Builds the application that serves the pages."""

from pathlib import Path

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.responses import FileResponse, Response
from xstatic.pkg import leaflet

from veilmq.errors import Refusal
from veilmq.web.common import describe_problems, new_app, status_of
from veilmq.web.console import (
    audit,
    audit_export,
    connections,
    discovery,
    editing,
    explain,
    fences,
    flows,
    lists,
    people,
    recipients,
    ropa,
    subject_page,
)
from veilmq.web.console.guard import PageGuard, login_routes
from veilmq.web.console.rendering import redirect, render, url
from veilmq.web.console.resending import SendOnce
from veilmq.web.console.site import CONSOLE, LOGIN, Site

_OWN, _LEAFLET = Path(__file__).parent / "static", Path(leaflet.BASE_DIR)
_FOR_ALL = {name: _OWN / name for name in ("style.css", "icon.svg")}
_FOR_ADMINS = {name: _OWN / name for name in ("live.js", "map.js")}
_FOR_ADMINS |= {name: _LEAFLET / name for name in ("leaflet.js", "leaflet.css")}


def build(site: Site) -> FastAPI:
    app = new_app("veilmq console", described=False)
    app.router.redirect_slashes = False  # Behind a proxy, that would send a link's token to http://.
    app.state.translations = site.translations
    app.add_middleware(SendOnce)
    app.add_middleware(PageGuard, site=site)
    for part in flows, lists, editing, explain, fences, audit, audit_export, connections, discovery, people:
        app.include_router(part.routes(site), prefix=CONSOLE)
    for part in ropa, recipients:
        app.include_router(part.routes(site), prefix=CONSOLE)
    app.include_router(login_routes(site))
    app.include_router(subject_page.routes(site))

    @app.get(CONSOLE)
    async def first_page() -> Response:
        return redirect(url(""))

    @app.get(LOGIN + "/{name}")
    async def public_file(name: str) -> Response:
        return _file(_FOR_ALL, name)

    @app.get(CONSOLE + "/static/{name}")
    async def script(name: str) -> Response:
        return _file(_FOR_ADMINS, name)

    @app.exception_handler(Refusal)
    async def refused(request: Request, refusal: Refusal) -> Response:
        status = status_of(refusal)
        text = refusal.text
        if request.state.subject and status == 503:  # Only an operator may see the cause.
            text = "that could not be completed: try again, or tell whoever sent you the link"
        return render(request, "problem", status, text=text)

    @app.exception_handler(HTTPException)
    async def failed(request: Request, error: HTTPException) -> Response:
        text = "there is no such page" if error.status_code == 404 else error.detail
        return render(request, "problem", error.status_code, text=text)

    @app.exception_handler(RequestValidationError)
    async def invalid(request: Request, error: RequestValidationError) -> Response:
        if error.errors()[0]["loc"][0] == "path":
            return await failed(request, HTTPException(404))
        return render(request, "problem", 400, text=describe_problems(error))

    return app


def _file(files: dict[str, Path], name: str) -> Response:
    if name not in files:
        raise HTTPException(404)
    return FileResponse(files[name])
