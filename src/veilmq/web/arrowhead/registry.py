"""The routes of the service registry."""

import asyncio

from fastapi import APIRouter, Response
from msgspec.structs import replace

from veilmq.address import Address
from veilmq.arrowhead.authority import Authority
from veilmq.arrowhead.registry import MAX_PER_PROVIDER
from veilmq.arrowhead.services import gateway_system
from veilmq.errors import NotFound, quoted, refused
from veilmq.web.arrowhead import replies
from veilmq.web.arrowhead.forms import QueryForm, Registration, SystemForm
from veilmq.web.arrowhead.guard import current_caller


def routes(authority: Authority) -> APIRouter:
    router, catalogue, registry = (
        APIRouter(prefix="/serviceregistry"),
        authority.catalogue,
        authority.registry,
    )

    @router.post("/register")
    @router.post("/mgmt")
    async def register(form: Registration) -> Response:
        """With no `providerSystem`, the provider is the gateway that the authority runs inside."""
        if form.provider_system:
            provider = form.provider_system.system()
            entry = form.entry(provider.name)
        elif gateway := registry.gateway:
            provider, entry = gateway_system(gateway.name, gateway.urls[0]), form.entry(gateway.name)
            entry = replace(entry, metadata={"url": str(Address.parse(gateway.urls[0])), **entry.metadata})
        else:
            raise refused("this authority has no gateway of its own: name the provider")
        done = await registry.register(current_caller(), provider, entry)
        return replies.answer(replies.entry(done.provider, done.entry), 201)

    @router.post("/query")
    async def query(form: QueryForm) -> Response:
        entries, hits = registry.find(form.query())
        found = [replies.entry(catalogue.systems[one.provider], one) for one in entries[:MAX_PER_PROVIDER]]
        return replies.answer({"serviceQueryData": found, "unfilteredHits": hits})

    @router.delete("/unregister")
    async def unregister(
        service_definition: str, system_name: str, port: int, address: str = "", service_uri: str = ""
    ) -> Response:
        entry = catalogue.offered_by(system_name).get(service_definition.lower())
        if not entry:
            raise NotFound(f"{quoted(system_name)} has no service {quoted(service_definition)}")
        provider = catalogue.systems[system_name]
        if (
            port != provider.port
            or address not in ("", provider.address)
            or service_uri not in ("", entry.uri)
        ):
            raise NotFound(f"{quoted(entry.service)} is registered with another address, port or URI")
        await registry.unregister(current_caller(), entry.id)
        return Response()

    return router


def management_routes(authority: Authority) -> APIRouter:
    router, catalogue = APIRouter(prefix="/serviceregistry/mgmt"), authority.catalogue

    @router.get("")
    async def list_services() -> Response:
        systems, entries = dict(catalogue.systems), list(catalogue.entries.values())
        return await asyncio.to_thread(
            lambda: replies.listing([replies.entry(systems[one.provider], one) for one in entries])
        )

    @router.delete("/{entry_id:int}")
    async def remove_service(entry_id: int) -> Response:
        await authority.registry.unregister(current_caller(), entry_id)
        return Response()

    @router.post("/systems")
    async def put_system(form: SystemForm) -> Response:
        """Adds a system, or replaces the one of that name, which keeps its id, services and rules."""
        return replies.answer(replies.system(await authority.registry.put_system(form.system())), 201)

    @router.get("/systems")
    async def list_systems() -> Response:
        systems = list(catalogue.systems.values())
        return await asyncio.to_thread(lambda: replies.listing(list(map(replies.system, systems))))

    @router.delete("/systems/{system_id:int}")
    async def remove_system(system_id: int) -> Response:
        await authority.registry.remove_system(system_id)
        return Response()

    return router
