"""The map pages, which show, add, edit and remove geofences."""

from collections.abc import Mapping
from typing import Any

from fastapi import APIRouter, Request, Response

from veilmq.errors import Refusal
from veilmq.web.common import status_of
from veilmq.web.console.banner import done
from veilmq.web.console.rendering import PAGE_SIZE, Page, Search, Searched, render, url
from veilmq.web.console.site import Site

SOURCE = "operator"
"""`veilmq geo fence` uses the same source, so that it and the console see the same fences."""


def routes(site: Site) -> APIRouter:
    router = APIRouter(prefix="/fences")
    tiles: dict[str, Any] = {"tiles": site.map_tiles or "", "credit": site.map_credit}

    async def show(request: Request, search: Search, status: int = 200, problem: str = "") -> Response:
        page = None
        if site.fences.exist():
            page = Page(search, *await site.fences.search(search.text, search.start, PAGE_SIZE))
        return render(request, "fences", status, page=page, problem=problem, **tiles)

    def show_one(
        request: Request,
        source: str,
        id: str,
        values: Mapping[str, str],
        status: int = 200,
        problem: str = "",
    ) -> Response:
        fence = {"source": source, "id": id, "name": _name(source, id)}
        return render(request, "fence", status, fence=fence, values=values, problem=problem, **tiles)

    @router.get("")
    async def list_fences(request: Request, search: Searched) -> Response:
        return await show(request, search)

    @router.post("")
    async def add_fence(request: Request) -> Response:
        form = request.state.form
        id = form.get("id", "").strip()
        try:
            warnings = await site.fences.save(SOURCE, id, form, request.state.admin, new=True)
        except Refusal as refusal:
            return await show(request, Search(), status_of(refusal), refusal.text)
        return done(request, url("fences"), f"Saved the fence {_name(SOURCE, id)}.", warnings)

    @router.get("/one")
    async def open_fence(request: Request, id: str, source: str = "") -> Response:
        return show_one(request, source, id, await site.fences.form_of(source, id))

    @router.post("/one")
    async def edit_fence(request: Request, id: str, source: str = "") -> Response:
        form = request.state.form
        try:
            warnings = await site.fences.save(source, id, form, request.state.admin, new=False)
        except Refusal as refusal:
            return show_one(request, source, id, form, status_of(refusal), refusal.text)
        return done(request, url("fences"), f"Saved the fence {_name(source, id)}.", warnings)

    @router.get("/one/remove")
    async def ask_to_remove(request: Request, id: str, source: str = "") -> Response:
        fence = {"source": source, "id": id, "name": _name(source, id)}
        return render(request, "remove_fence", fence=fence, values=await site.fences.form_of(source, id))

    @router.post("/one/remove")
    async def remove_fence(request: Request, id: str, source: str = "") -> Response:
        shape = request.state.form.get("was_region", "")
        warnings = await site.fences.remove(source, id, shape, request.state.admin)
        return done(request, url("fences"), f"Removed the fence {_name(source, id)}.", warnings)

    return router


def _name(source: str, fence_id: str) -> str:
    return f"{fence_id} of {source or 'an unnamed source'}"
