"""The map page, which shows and edits geofences."""

from collections.abc import Mapping
from typing import Any

from fastapi import APIRouter, Request, Response
from msgspec import DecodeError, json

from veilmq.errors import Refusal, refused
from veilmq.web.common import status_of
from veilmq.web.console.rendering import PAGE_SIZE, Page, Search, Searched, redirect, render, url
from veilmq.web.console.site import Site

SOURCE = "operator"
"""`veilmq geo fence` uses the same source, so that it and the console see the same fences."""


def routes(site: Site) -> APIRouter:
    router = APIRouter(prefix="/fences")

    async def show(request: Request, search: Search, status: int = 200, problem: str = "") -> Response:
        page = None
        if site.fences.exist():
            page = Page(search, *await site.fences.search(search.text, search.start, PAGE_SIZE))
        tiles = {"tiles": site.map_tiles or "", "credit": site.map_credit}
        return render(request, "fences", status, page=page, problem=problem, **tiles)

    @router.get("")
    async def list_fences(request: Request, search: Searched) -> Response:
        return await show(request, search)

    @router.post("")
    async def put_fence(request: Request) -> Response:
        try:
            await site.fences.put(SOURCE, _fence_in(request.state.form))
        except Refusal as refusal:
            return await show(request, Search(), status_of(refusal), refusal.text)
        return redirect(url("fences", done="saved"))

    @router.post("/remove")
    async def remove_fence(request: Request) -> Response:
        form = request.state.form
        await site.fences.put(form.get("source", ""), {"id": form.get("id"), "region": None})
        return redirect(url("fences", done="removed"))

    return router


def _fence_in(form: Mapping[str, str]) -> dict[str, Any]:
    fence: dict[str, Any] = {
        name: form.get(name, "").strip() or None for name in ("id", "topic", "event", "dwell")
    }
    try:
        fence["region"] = json.decode(form.get("region", ""), type=dict[str, Any])
    except (DecodeError, RecursionError):
        raise refused("the fence has no shape: click on the map, or paste GeoJSON") from None
    try:
        return fence | {"content": json.decode(form.get("content", "null"))}
    except (DecodeError, RecursionError):
        return fence | {"content": form["content"]}
