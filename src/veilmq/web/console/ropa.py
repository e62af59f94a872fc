"""The page with the record of processing's downloads, and what it leaves to review."""

import asyncio

from fastapi import APIRouter, Request, Response

from veilmq.admin.ropa.formats import Format
from veilmq.admin.ropa.outline import findings
from veilmq.web.api.ropa import download
from veilmq.web.console.rendering import PAGE_SIZE, render
from veilmq.web.console.site import Site


def routes(site: Site) -> APIRouter:
    router = APIRouter()

    @router.get("/ropa")
    async def show(request: Request) -> Response:
        record = await site.admin.ropa.record()
        items = await asyncio.to_thread(list, findings(record))
        return render(request, "ropa", record=record, items=items, most=PAGE_SIZE)

    @router.get("/ropa/download")
    async def save(format: Format = "html") -> Response:
        return await download(site.admin, format)

    return router
