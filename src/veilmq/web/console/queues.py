"""The page of sessions and their queues, and the one that ends a session."""

from fastapi import APIRouter, Request, Response

from veilmq.web.callers import caller_name
from veilmq.web.console.rendering import PAGE_SIZE, Page, Searched, go_to, render, url
from veilmq.web.console.site import Site


def routes(site: Site) -> APIRouter:
    router, sessions = APIRouter(), site.broker_sessions

    @router.get("/queues")
    async def queues(request: Request, search: Searched) -> Response:
        totals = await sessions.totals()
        page = totals and Page(search, *await sessions.search(search.text, search.start, PAGE_SIZE))
        return render(request, "queues", totals=totals, page=page)

    @router.get("/queues/end")
    async def confirm_end(request: Request, client_id: str) -> Response:
        return render(request, "end_session", session=sessions.get(client_id))

    @router.post("/queues/end")
    async def end(request: Request, client_id: str) -> Response:
        await sessions.end(client_id, caller_name())
        return go_to(url("queues", done="ended"))

    return router
