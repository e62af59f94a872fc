"""The route for the record of processing."""

import asyncio

from fastapi import APIRouter, Response

from veilmq.admin.ropa.formats import MEDIA_TYPES, Format, written
from veilmq.admin.services import AdminServices


async def download(admin: AdminServices, format: Format) -> Response:
    text = await asyncio.to_thread(written, await admin.ropa.record(), format)
    if format == "csv":
        text = "\ufeff" + text  # Without it, Excel does not read the file as UTF-8.
    headers = {"content-disposition": f'attachment; filename="record-of-processing.{format}"'}
    return Response(text, media_type=MEDIA_TYPES[format], headers=headers)


def routes(admin: AdminServices) -> APIRouter:
    router = APIRouter(prefix="/v1")

    @router.get("/reports/ropa")
    async def record_of_processing(format: Format = "json") -> Response:
        """Return the record of processing activities, as JSON, CSV or a printable page."""
        return await download(admin, format)

    return router
