"""The pages for webhooks, and for the receipts of erasures."""

from fastapi import APIRouter, Request, Response

from veilmq.audit.events import EVENTS
from veilmq.errors import Refusal, refused
from veilmq.web.callers import caller_name
from veilmq.web.common import status_of
from veilmq.web.console import banner
from veilmq.web.console.rendering import render, url
from veilmq.web.console.site import Site


def routes(site: Site) -> APIRouter:
    router, admin = APIRouter(), site.admin

    async def show(request: Request, values: dict[str, str], refusal: Refusal | None = None) -> Response:
        status, problem = (status_of(refusal), refusal.text) if refusal else (200, "")
        hooks = await admin.webhooks.states()
        return render(request, "webhooks", status, hooks=hooks, events=EVENTS, values=values, problem=problem)

    @router.get("/webhooks")
    async def webhooks(request: Request) -> Response:
        return await show(request, dict.fromkeys(EVENTS, "on"))

    @router.post("/webhooks")
    async def add(request: Request) -> Response:
        values = {name: text.strip() for name, text in request.state.form.items()}
        events, reader = [one for one in EVENTS if values.get(one)], values.get("reader") or None
        try:
            if not events:
                raise refused("tick at least one event")
            made = await admin.webhooks.add(
                values.get("url", ""), reader, events, values.get("ca") or None, caller_name()
            )
        except Refusal as refusal:
            return await show(request, values, refusal)
        return render(request, "webhook_added", hook=made, doubts=admin.webhooks.doubts_about(reader))

    @router.post("/webhooks/remove")
    async def remove(request: Request) -> Response:
        if not request.state.form.get("sure"):
            raise refused("nothing was removed: tick the box if you are sure")
        await admin.webhooks.remove(request.state.form.get("webhook", ""), caller_name())
        return banner.done(request, url("webhooks"), "the webhook is removed")

    @router.get("/erasures")
    async def erasures(request: Request, reference: str = "") -> Response:
        found = await admin.receipts.latest(reference.strip())
        return render(request, "erasures", receipts=found, reference=reference)

    return router
