"""The page that hands the audit to an auditor, and rotates its key."""

from fastapi import APIRouter, Request, Response
from msgspec import json

from veilmq.audit import chain
from veilmq.errors import Refusal
from veilmq.web.api.audit_export import current_key, export_response
from veilmq.web.callers import caller_name
from veilmq.web.common import status_of
from veilmq.web.console.rendering import render
from veilmq.web.console.site import Site


def routes(site: Site) -> APIRouter:
    router, backend = APIRouter(prefix="/audit"), site.backend

    async def page(request: Request, status: int = 200, /, **values: object) -> Response:
        blank = {"problem": "", "names": "", "rotated": False}
        return render(request, "audit_export", status, key=await current_key(backend), **blank | values)

    @router.get("/export")
    async def show_export(request: Request) -> Response:
        return await page(request)

    @router.post("/export")
    async def download_export(request: Request) -> Response:
        names = request.state.form.get("names", "")
        try:
            return await export_response(backend, [one.strip() for one in names.split(",") if one.strip()])
        except Refusal as refusal:
            return await page(request, status_of(refusal), problem=refusal.text, names=names)

    @router.get("/public-key")
    async def download_key() -> Response:
        return _attachment("audit-key.pem", (await current_key(backend)).encode())

    @router.get("/checkpoint")
    async def download_checkpoint() -> Response:
        return _attachment("checkpoint.json", json.encode(await backend.store.read(chain.heads)))

    @router.post("/rotate-key")
    async def rotate_key(request: Request) -> Response:
        if request.state.form.get("replaces", "").split() != (await current_key(backend)).split():
            return await page(request, 409, problem="the key has been rotated already")
        try:
            await backend.store.rotate_key(caller_name())
        except Refusal as refusal:
            return await page(request, status_of(refusal), problem=refusal.text)
        return await page(request, rotated=True)

    return router


def _attachment(name: str, content: bytes) -> Response:
    headers = {"Content-Disposition": f'attachment; filename="{name}"'}
    return Response(content, media_type="application/octet-stream", headers=headers)
