"""The pages that list reservations, purposes, users, views, subject fields, clients, bridges and queues."""

from dataclasses import dataclass, field
from typing import Any

from fastapi import APIRouter, Request, Response

from veilmq.admin.readers import Wanted
from veilmq.policy.access.accounts import IMPORTED_PATTERNS
from veilmq.policy.durations import written_duration
from veilmq.policy.engine import Via
from veilmq.policy.explain import describe_field, describe_view
from veilmq.policy.purposes.reservations import Reservation
from veilmq.store.shared.claims import Connected
from veilmq.web.api.status import shown_bridges
from veilmq.web.callers import caller_name
from veilmq.web.console.rendering import PAGE_SIZE, Page, Searched, redirect, render, url
from veilmq.web.console.site import Site

MAX_DEPTH = 8
_SEPARATOR = "\0"


@dataclass(slots=True)
class Branch:
    prefix: str = ""
    reservation: Reservation | None = None
    below: dict[str, "Branch"] = field(default_factory=dict)


def tree_of(reservations: list[Reservation]) -> Branch:
    root = Branch()
    for reservation in reservations:
        branch = root
        for level in reservation.filter.split("/", MAX_DEPTH - 1):
            branch = branch.below.setdefault(level, Branch(f"{branch.prefix}{level}/"))
        branch.reservation = reservation
    return root


def routes(site: Site) -> APIRouter:
    router, policy, sessions = APIRouter(), site.backend.policy, site.broker_sessions

    @router.get("/reservations")
    async def reservations(request: Request, search: Searched) -> Response:
        everyone = {one.filter: one for one in policy.reservations.values()}
        page = search.among(everyone, everyone.__getitem__)
        is_open = policy.reservations.allow_without_reservation
        return render(
            request,
            "reservations",
            page=page,
            tree=tree_of(list(page.rows)),
            is_open=is_open,
            duration=written_duration,
        )

    @router.get("/purposes")
    async def purposes(request: Request, search: Searched) -> Response:
        catalog = policy.subjects.catalog
        page = search.among(
            catalog.listings, lambda path: (catalog.listings[path], catalog.effective_basis(path).basis)
        )
        return render(request, "purposes", page=page)

    @router.get("/users")
    async def users(request: Request, search: Searched) -> Response:
        accounts = policy.directory.accounts
        names = accounts.keys() - {IMPORTED_PATTERNS}
        return render(request, "users", page=search.among(names, accounts.__getitem__))

    @router.get("/views")
    async def views(request: Request, search: Searched) -> Response:
        def row(key: str) -> tuple[Any, str]:
            topic_filter, _, purpose = key.partition(_SEPARATOR)
            return (view := policy.views[topic_filter, purpose]), describe_view(view)

        return render(request, "views", page=search.among(map(_SEPARATOR.join, policy.views), row))

    @router.get("/subject_fields")
    async def subject_fields(request: Request, search: Searched) -> Response:
        fields = policy.subjects.fields.present
        page = search.among(fields, lambda key: (fields[key], describe_field(fields[key])))
        return render(request, "subject_fields", page=page)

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
            request, "clients", page=Page(search, rows, total), several=several, purposes_of=purposes_of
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
    async def confirm_end(request: Request, client_id: str) -> Response:
        return render(request, "end_session", session=sessions.get(client_id))

    @router.post("/queues/end")
    async def end(request: Request, client_id: str) -> Response:
        await sessions.end(client_id, caller_name())
        return redirect(url("queues", done="ended"))

    return router
