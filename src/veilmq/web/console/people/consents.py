"""The lists of subjects, and the page of one subject with its link and its Withdraw buttons."""

import asyncio
from contextlib import suppress
from typing import Any

from fastapi import APIRouter, Request, Response

from veilmq.admin.links import USUAL_LIFETIME
from veilmq.audit import reports
from veilmq.errors import Refusal
from veilmq.policy.access.accounts import check_name
from veilmq.policy.consent.devices import described
from veilmq.policy.consent.states import state_for
from veilmq.policy.consent.subjects import Subject, Subjects
from veilmq.policy.engine import Policy
from veilmq.policy.purposes.catalog import Basis
from veilmq.web.api.consents import (
    check_spelling,
    check_subject,
    consents_of,
    no_effect_warnings,
    no_record_of,
)
from veilmq.web.callers import caller_name
from veilmq.web.common import status_of
from veilmq.web.console.banner import done
from veilmq.web.console.people import timeline
from veilmq.web.console.people.bindings import rows_of
from veilmq.web.console.people.recording import SOURCE, recorded
from veilmq.web.console.people.steps import in_page_words
from veilmq.web.console.purpose_uses import Use, revision_in, switched, uses_of
from veilmq.web.console.rendering import PAGE_SIZE, Searched, render, url
from veilmq.web.console.site import Site


def routes(site: Site) -> APIRouter:
    router, policy, store = APIRouter(prefix="/consents"), site.backend.policy, site.backend.store
    subjects = policy.subjects

    async def show(request: Request, name: str, status: int = 200, **more: Any) -> Response:
        check_name(name, "subject")
        try:
            await store.flush()
            is_current = True
        except (
            Refusal
        ):  # An operator must be able to record a withdrawal even while counts cannot be written.
            is_current = False
        uses, subject = await uses_of(site.backend, name), subjects.get(name)
        history = await store.read(lambda connection: timeline.read(connection, name, subject.consents))
        bindings = sorted(subjects.bindings.of(name), key=lambda one: (-one.end_time, -one.added))
        bound = [described(one.filter) for one in bindings if one.holds(policy.time_of_day())]
        values = {
            "name": name,
            "uses": [(use, _standing(use, subject, history)) for use in uses],
            "history": history,
            "restriction": subjects.restricted.get(name),
            "consents": subject.consents,
            "is_current": is_current,
            "filters": [*subjects.templates.filters_of(name), *bound],
            "bindings": rows_of(policy, bindings[:PAGE_SIZE]),
            "binding_count": len(bindings),
            "notes": _notes_on(policy, name, uses),
            "link": None,
            "link_warnings": site.link_warnings,
            "problem": "",
        }
        return render(request, "people/subject", status, **values | more)

    @router.get("")
    async def list_subjects(request: Request, search: Searched) -> Response:
        now = policy.time_of_day()
        page = await asyncio.to_thread(
            search.among, subjects.known.names(), lambda name: (name, consents_of(subjects.peek(name), now))
        )
        return render(request, "people/consents", page=page, templates=subjects.templates.texts)

    @router.get("/unasked")
    async def list_unasked(request: Request, search: Searched) -> Response:
        with suppress(Refusal):
            await store.flush()
        counted = await store.read(reports.counted_without_consents)
        page = await asyncio.to_thread(lambda: search.among({*counted, *_published(subjects)}, str))
        return render(request, "people/unasked", page=page)

    @router.get("/subject")
    async def show_subject(request: Request, name: str) -> Response:
        return await show(request, name)

    @router.post("/subject")
    async def withdraw(request: Request, name: str) -> Response:
        form = request.state.form
        event = switched(policy, name, form.get("purpose", ""), SOURCE, on=False)
        use = next((one for one in await uses_of(site.backend, name) if one.purpose == event.purpose), None)
        await check_spelling(site.backend, event, new_subject=False, new_purpose=use is not None)
        if use and not use.is_on and revision_in(form) != use.revision:
            text = f"Nothing more was recorded: {event.purpose} is already not allowed for {name}."
            return done(request, url("consents/subject", name=name), text)
        return recorded(
            request, policy, event, await site.admin.consents.record(event, seen=revision_in(form))
        )

    @router.post("/link")
    async def link(request: Request, name: str) -> Response:
        if request.state.form.get("action") == "revoke":
            await site.admin.links.revoke(name, caller_name())
            return done(request, url("consents/subject", name=name), f"All links of {name} have ended.")
        try:
            await check_subject(site.backend, name, bool(request.state.form.get("new_subject")))
            made = await site.subject_link(name, USUAL_LIFETIME, caller_name())
        except Refusal as refusal:
            return await show(
                request, name, status_of(refusal), problem=in_page_words(refusal.text), notes=[]
            )
        return await show(request, name, link=made)

    return router


def _published(subjects: Subjects) -> list[str]:
    """The ids with no consents that this gateway has lately seen in a topic, even if nobody read it."""
    names = (name for alike in list(subjects.ids.published.values()) for name in tuple(alike))
    unknown = (name for name in names if name not in subjects.known)
    return [name for name in unknown if not (subjects.tombstones and subjects.is_erased(name))]


def _standing(use: Use, subject: Subject, history: timeline.Timeline) -> str:
    state = state_for(subject.consents, use.purpose)
    if use.closed_by:
        return "in part"
    if use.is_on:
        return "allowed"
    if state is None:
        return "erased" if subject.erased_at else "never asked"
    if state.granted:
        return "expired"
    if (refusal := history.refusal_of(use.purpose)) and refusal.by is not None:
        return refusal.event.deed
    return "withdrawn" if use.basis is Basis.CONSENT else "objected"


def _notes_on(policy: Policy, name: str, uses: list[Use]) -> list[str]:
    if policy.subjects.is_erased(name):
        return ["this subject was erased. A grant would store their id again."]
    is_known = policy.subjects.get(name).consents or policy.subjects.bindings.has(name)
    is_known = is_known or any(use.lines for use in uses)
    return no_effect_warnings(policy, name) or ([] if is_known else [no_record_of(name)])
