"""A subject's own page. Its routes take the subject from the link's token alone."""

from fastapi import APIRouter, Request, Response
from msgspec import json
from msgspec.structs import replace

from veilmq.admin.notices import read_version
from veilmq.errors import refused
from veilmq.policy.consent.states import Evidence
from veilmq.web.api.subjects import export_of
from veilmq.web.console.purpose_uses import offered_to, revision_in, switched
from veilmq.web.console.rendering import redirect, render
from veilmq.web.console.site import OWN_PAGE, Site

SOURCE = "their own page"


def routes(site: Site) -> APIRouter:
    router, backend = APIRouter(prefix=OWN_PAGE + "/{token}"), site.backend
    subjects = backend.policy.subjects

    @router.get("")
    @router.get("/")
    async def show(request: Request, token: str, done: str = "") -> Response:
        uses = await offered_to(backend, request.state.subject)
        latest = next((use for index, use in enumerate(uses) if str(index) == done), None)
        home, enforced = f"{OWN_PAGE}/{token}", not backend.policy.observing
        wanted = request.headers.get("accept-language", "")
        notices = {use.purpose: subjects.notices.to_show(use.purpose, wanted) for use in uses}
        shown = {"notices": notices, "restriction": subjects.restricted.get(request.state.subject)}
        return render(request, "own", uses=uses, latest=latest, home=home, enforced=enforced, **shown)

    @router.post("")
    async def switch(request: Request, token: str) -> Response:
        name, form = request.state.subject, request.state.form
        uses, on = await offered_to(backend, name), form.get("to") == "on"
        for index, use in enumerate(uses):
            if use.purpose and use.purpose == form.get("purpose"):
                is_repeated = on == use.is_on and (on or revision_in(form) != use.revision)
                if not is_repeated:
                    act = switched(backend.policy, name, use.purpose, SOURCE, on=on)
                    if on and form.get("notice"):
                        shown = Evidence(
                            read_version(form["notice"]), form.get("notice_of"), form.get("language")
                        )
                        act = replace(act, evidence=shown)
                    await site.admin.consents.record(
                        act, seen=revision_in(form), keep_ends=True, was_shown=True
                    )
                return redirect(f"{OWN_PAGE}/{token}?done={index}")
        raise refused("that purpose is no longer offered: load your page again")

    @router.get("/download")
    async def download(request: Request) -> Response:
        body = json.format(json.encode(await export_of(backend, request.state.subject)))
        headers = {"Content-Disposition": 'attachment; filename="my-data.json"'}
        return Response(body, headers=headers, media_type="application/json")

    @router.get("/erase")
    async def ask(request: Request, token: str) -> Response:
        shown = {
            "enforced": not backend.policy.observing,
            "is_restricted": request.state.subject in subjects.restricted,
        }
        return render(request, "erase", home=f"{OWN_PAGE}/{token}", **shown)

    @router.post("/erase")
    async def erase(request: Request, token: str) -> Response:
        if not request.state.form.get("sure"):
            raise refused("nothing was erased: go back, and tick the box if you are sure")
        return render(request, "erased", receipt=await site.erasures.erase(token, request.state.subject))

    return router
