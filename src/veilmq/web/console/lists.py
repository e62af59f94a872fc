"""The pages that list each kind of rule."""

from dataclasses import dataclass, field
from typing import Any

from fastapi import APIRouter, Request, Response

from veilmq.admin.view_samples import unmatched_fields
from veilmq.policy.access.accounts import IMPORTED_PATTERNS
from veilmq.policy.durations import written_duration
from veilmq.policy.explain import describe_field, describe_view
from veilmq.policy.purposes.reservations import Reservation
from veilmq.policy.revisions import NEVER
from veilmq.web.console.rendering import Searched, render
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
    router, policy = APIRouter(), site.backend.policy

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

        page = search.among(map(_SEPARATOR.join, policy.views), row)
        unmatched = await unmatched_fields(policy, policy.recent_payloads, [view for view, _ in page.rows])
        return render(request, "views", page=page, unmatched=unmatched)

    @router.get("/subject_fields")
    async def subject_fields(request: Request, search: Searched) -> Response:
        fields = policy.subjects.fields.present
        page = search.among(fields, lambda key: (fields[key], describe_field(fields[key])))
        return render(request, "subject_fields", page=page)

    @router.get("/templates")
    async def templates(request: Request, search: Searched) -> Response:
        rules = [one for one in policy.subjects.template_history.rules.values() if not one.retracted]
        in_force = {one.template for one in rules if one.ended == NEVER}
        page = search.among({one.template for one in rules}, lambda text: (text, text in in_force))
        return render(request, "templates", page=page)

    @router.get("/presubscriptions")
    async def presubscriptions(request: Request, search: Searched) -> Response:
        def row(key: str) -> tuple[str, str, dict[str, str]]:
            client_id, _, topic_filter = key.partition(_SEPARATOR)
            return client_id, topic_filter, policy.presubscriptions[client_id, topic_filter]

        page = search.among(map(_SEPARATOR.join, policy.presubscriptions), row)
        return render(request, "presubscriptions", page=page)

    return router
