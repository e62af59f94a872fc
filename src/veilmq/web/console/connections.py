"""The pages that list the clients, the bridges and the queues, and end a session."""

from typing import Literal

from fastapi import APIRouter, Request, Response

from veilmq.admin.readers import Wanted
from veilmq.policy.engine import Via
from veilmq.store.shared.claims import Connected
from veilmq.web.api.status import shown_bridges
from veilmq.web.callers import caller_name
from veilmq.web.console import banner
from veilmq.web.console.rendering import PAGE_SIZE, Page, Searched, render, url
from veilmq.web.console.site import Site

Origin = Literal["queues", "clients"]


def routes(site: Site) -> APIRouter:
    router, policy, sessions = APIRouter(), site.backend.policy, site.broker_sessions

    @router.get("/clients")
    async def clients(request: Request, search: Searched) -> Response:
        clients, total = await site.overview.clients(search.text, search.start, PAGE_SIZE)
        found = await site.backend.previewer.readers.find(
            Wanted(client_ids=frozenset(one.client_id for one in clients))
        )
        readers = {one.session.client_id: one for one in found.readers}

        def purposes_of(client: Connected, via: Via) -> str:
            reader = readers.get(client.client_id)
            meant = (
                reader.principal_in(policy).purposes_for(via.filter, via.purpose, via.options.qos)
                if reader
                else []
            )
            return ", ".join(one or "no purpose" for one in meant or [via.purpose])

        rows = [
            one._replace(subscriptions=list(readers[one.client_id].session.by_name.values()))
            if one.client_id in readers
            else one
            for one in clients
        ]
        several = len(await site.overview.gateways()) > 1
        return render(
            request,
            "clients",
            page=Page(search, rows, total),
            several=several,
            purposes_of=purposes_of,
            can_end=sessions.are_kept_here,
        )

    @router.get("/bridges")
    async def bridges(request: Request) -> Response:
        gateways = await site.overview.gateways()
        return render(request, "bridges", bridges=shown_bridges(gateways), several=len(gateways) > 1)

    @router.get("/queues")
    async def queues(request: Request, search: Searched) -> Response:
        totals = await sessions.totals()
        page = totals and Page(search, *await sessions.search(search.text, search.start, PAGE_SIZE))
        return render(request, "queues", totals=totals, page=page)

    @router.get("/queues/end")
    async def confirm_end(request: Request, client_id: str, back: Origin = "queues") -> Response:
        return render(request, "end_session", session=sessions.get(client_id), back=back)

    @router.post("/queues/end")
    async def end(request: Request, client_id: str, back: Origin = "queues") -> Response:
        ended = await sessions.end(client_id, caller_name())
        text = f"Ended the session {client_id}. Messages deleted from its queue: {ended.messages:,}."
        return banner.done(request, url(back), text)

    return router
