"""An operator answers a subject's request: an export, an erasure, or the pseudonyms that a reader has."""

from fastapi import APIRouter, Request, Response

from veilmq.admin.erasure.eraser import Receipt
from veilmq.errors import NotFound, Refusal, refused
from veilmq.policy.access.accounts import ANONYMOUS, check_name, is_local
from veilmq.web.api.consents import check_subject, no_record_of
from veilmq.web.api.subjects import export_file, export_of, is_blank
from veilmq.web.callers import caller_name
from veilmq.web.common import status_of
from veilmq.web.console.people.bindings import revision_of_bindings
from veilmq.web.console.people.steps import Change, Review, Values, add_change
from veilmq.web.console.rendering import render
from veilmq.web.console.site import Site


class Erasing(Change):
    form = "erase"

    async def state(self, values: Values) -> str:
        name, subjects = check_name(values.get("subject", ""), "subject"), self.policy.subjects
        return f"{subjects.get(name).revision} {revision_of_bindings(subjects.bindings.of(name))}"

    async def review(self, values: Values) -> Review:
        with self.site.backend.previewer.watching() as watch:
            receipt = await self._erase(values, dry_run=True)
        facts = {
            "Deleted": [
                "their stored messages, and their id in the audit",
                f"consents: {receipt.consents}, bindings: {receipt.bindings}",
                *receipt.rules_removed,
            ],
            "Readers to be told": receipt.readers,
            "Closed until bound again": receipt.unbound,
            "Beyond reach": receipt.beyond_reach,
        }
        doubts = [] if receipt.known else [no_record_of(receipt.subject)]
        if receipt.shut:
            doubts.append("every purpose will need their consent, as rules that protect them are removed")
        title = f"Erase {receipt.subject}?"
        return Review(title, "Erase for good", facts, watch.preview, doubts, is_final=True)

    async def carry_out(self, request: Request, values: Values) -> Response:
        if not values.get("sure"):
            raise refused("nothing was erased: tick the box on the next page if you are sure")
        return render(request, "people/receipt", receipt=await self._erase(values, dry_run=False))

    async def _erase(self, values: Values, *, dry_run: bool) -> Receipt:
        await check_subject(self.site.backend, values["subject"], bool(values.get("new_subject")))
        keep_rules, keep_closed = bool(values.get("keep_rules")), bool(values.get("keep_closed"))
        return await self.site.admin.eraser.erase(
            values["subject"], keep_rules=keep_rules, keep_closed=keep_closed, dry_run=dry_run
        )


def routes(site: Site) -> APIRouter:
    router, backend = APIRouter(prefix="/consents"), site.backend
    add_change(router, "/erase", Erasing(site))

    @router.get("/export")
    async def export(name: str, with_messages: bool = False) -> Response:
        found = await export_of(backend, check_name(name, "subject"))
        if with_messages:
            found |= await site.admin.stored_messages.about(name)
        if is_blank(found):
            raise NotFound(no_record_of(name))
        return await export_file(found, "export.json")

    @router.get("/pseudonyms")
    async def ask(request: Request, name: str) -> Response:
        return render(request, "people/pseudonyms", name=name, reader="", found=None, problem="")

    @router.post("/pseudonyms")
    async def look_up(request: Request, name: str) -> Response:
        reader, found, status, problem = request.state.form.get("reader", "").strip(), None, 200, ""
        try:
            await check_subject(backend, name, False)
            if is_local(reader) and reader != ANONYMOUS:
                backend.identity.users.find(reader)
            found = await site.admin.pseudonyms.look_up(name, reader, caller_name())
        except Refusal as refusal:
            status, problem = status_of(refusal), refusal.text
        return render(
            request, "people/pseudonyms", status, name=name, reader=reader, found=found, problem=problem
        )

    return router
