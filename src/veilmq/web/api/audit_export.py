"""The routes that export the audit, and that show and rotate its key."""

from collections.abc import Collection

from fastapi import APIRouter, Response
from fastapi.responses import StreamingResponse

from veilmq.audit import keys
from veilmq.audit.export.streaming import stream
from veilmq.web.callers import caller_name
from veilmq.web.common import Backend, Body

MEDIA_TYPE = "application/jsonl"


class ExportRequest(Body):
    names: list[str] = []  # noqa: RUF012


class AuditKey(Body):
    public_key: str


async def export_response(backend: Backend, names: Collection[str]) -> Response:
    policy = backend.policy
    pieces = await stream(
        backend.store, caller_name(), policy.time_of_day(), names, policy.subjects.is_erased
    )
    headers = {"Content-Disposition": 'attachment; filename="audit.jsonl"'}
    return StreamingResponse(pieces, media_type=MEDIA_TYPE, headers=headers)


async def current_key(backend: Backend) -> str:
    return keys.as_pem((await backend.store.read(keys.history))[-1].key)


def routes(backend: Backend) -> APIRouter:
    router = APIRouter(prefix="/v1/audit")

    @router.post("/export", response_class=StreamingResponse)
    async def export(body: ExportRequest | None = None) -> Response:
        """Stream the audit as a signed file. Users and readers get aliases, except those in `names`."""
        return await export_response(backend, body.names if body else ())

    @router.get("/public-key")
    async def public_key() -> AuditKey:
        """Return the key that verifies the audit's exports, as PEM."""
        return AuditKey(public_key=await current_key(backend))

    @router.post("/rotate-key")
    async def rotate_key() -> AuditKey:
        """Sign the audit with a new key from now on. The old key vouches for it."""
        return AuditKey(public_key=keys.as_pem(await backend.store.rotate_key(caller_name())))

    return router
