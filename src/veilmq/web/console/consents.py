"""The operator's pages for subjects and their consents."""

import asyncio
from typing import Any

from fastapi import APIRouter, Request, Response

from veilmq.admin.links import USUAL_LIFETIME
from veilmq.dates import parse_time
from veilmq.errors import Refusal
from veilmq.policy.access.accounts import check_name
from veilmq.policy.consent.devices import described
from veilmq.policy.consent.states import ConsentAction, ConsentEvent
from veilmq.policy.engine import Policy
from veilmq.policy.purposes.paths import check_purpose
from veilmq.web.api.consents import (
    check_spelling,
    check_subject,
    consents_of,
    no_effect_warnings,
    no_record_of,
)
from veilmq.web.callers import caller_name
from veilmq.web.common import status_of
from veilmq.web.console.purpose_uses import Use, switched, uses_of
from veilmq.web.console.rendering import Searched, redirect, render, url
from veilmq.web.console.site import Site

SOURCE = "the console"


def routes(site: Site) -> APIRouter:
    router, policy = APIRouter(prefix="/consents"), site.backend.policy
    subjects = policy.subjects

    async def show(request: Request, name: str, status: int = 200, **more: Any) -> Response:
        uses = await uses_of(site.backend, check_name(name, "subject"))
        affected: dict[str | None, list[str]] = {use.purpose: [] for use in uses}
        notes = _notes_on(policy, name, uses)
        values = {
            "link": None,
            "problem": "",
            "filters": list(map(described, _filters_of(policy, name))),
            "notes": notes,
        }
        return render(request, "subject", status, name=name, uses=uses, affected=affected, **values | more)

    @router.get("")
    async def list_subjects(request: Request, search: Searched) -> Response:
        now = policy.time_of_day()
        page = await asyncio.to_thread(
            search.among, subjects.known.names(), lambda name: (name, consents_of(subjects.peek(name), now))
        )
        return render(request, "consents", page=page, templates=subjects.templates.texts)

    @router.get("/subject")
    async def show_subject(request: Request, name: str) -> Response:
        return await show(request, name)

    async def apply(request: Request, act: ConsentEvent) -> Response:
        if warnings := await site.admin.consents.record(act):
            return await show(request, act.subject, notes=[f"recorded, but {one}" for one in warnings])
        return redirect(url("consents/subject", name=act.subject, done=act.deed))

    @router.post("/subject")
    async def switch(request: Request, name: str) -> Response:
        form = request.state.form
        act = switched(policy, name, form.get("purpose", ""), SOURCE, on=form.get("to") == "on")
        is_offered = any(use.purpose == act.purpose for use in await uses_of(site.backend, name))
        await check_spelling(site.backend, act, new_subject=False, new_purpose=is_offered)
        return await apply(request, act)

    @router.post("/link")
    async def link(request: Request, name: str) -> Response:
        if request.state.form.get("action") == "revoke":
            await site.admin.links.revoke(name, caller_name())
            return redirect(url("consents/subject", name=name, done="revoked"))
        try:
            await check_subject(site.backend, name, bool(request.state.form.get("new_subject")))
            made = await site.subject_link(name, USUAL_LIFETIME, caller_name())
        except Refusal as refusal:
            return await show(request, name, status_of(refusal), problem=refusal.text, notes=[])
        return await show(request, name, link=made)

    @router.get("/record")
    async def show_form(request: Request, subject: str = "") -> Response:
        return render(request, "record", values={"subject": subject}, problem="", affected=None, doubts=[])

    @router.post("/record")
    async def record(request: Request) -> Response:
        values = {name: text.strip() for name, text in request.state.form.items()}
        try:
            name, purpose = check_name(values.get("subject", ""), "subject"), values.get("purpose", "")
            act = switched(
                policy, name, check_purpose(purpose), "", on=values.get("act") == ConsentAction.GRANTED
            )
            ends = values.get("until") if act.deed is ConsentAction.GRANTED else None
            until = parse_time(ends, end_of_day=True) if ends else None
            act = ConsentEvent(name, purpose, act.deed, until, values.get("source", SOURCE))
            new_subject, new_purpose = bool(values.get("new_subject")), bool(values.get("new_purpose"))
            await check_spelling(site.backend, act, new_subject=new_subject, new_purpose=new_purpose)
            if values.get("action") == "save":
                return await apply(request, act)
            site.admin.consents.check(act)
        except Refusal as refusal:
            status = status_of(refusal)
            return render(
                request, "record", status, values=values, problem=refusal.text, affected=None, doubts=[]
            )
        affected = await site.backend.previewer.of(site.admin.consents.record(act))
        affected.warnings += no_effect_warnings(policy, name)
        return render(request, "record", values=values, problem="", affected=affected, doubts=[])

    return router


def _notes_on(policy: Policy, name: str, uses: list[Use]) -> list[str]:
    if policy.subjects.is_erased(name):
        return ["this subject was erased. A grant would store their id again."]
    is_known = policy.subjects.get(name).consents or any(use.lines for use in uses)
    return no_effect_warnings(policy, name) or ([] if is_known else [no_record_of(name)])


def _filters_of(policy: Policy, name: str) -> list[str]:
    bound = (one.filter for one in policy.subjects.bindings.of(name) if one.holds(policy.time_of_day()))
    return [*policy.subjects.templates.filters_of(name), *bound]
