"""The operator's pages about people: their consents, their devices and their requests."""

from fastapi import APIRouter

from veilmq.web.console.people import (
    binding_changes,
    bindings,
    consents,
    imports,
    notices,
    recording,
    restricting,
    rights,
)
from veilmq.web.console.site import Site


def routes(site: Site) -> APIRouter:
    router = APIRouter()
    for part in consents, recording, rights, bindings, binding_changes, imports, notices, restricting:
        router.include_router(part.routes(site))
    return router
