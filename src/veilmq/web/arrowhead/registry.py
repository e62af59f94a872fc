"""The routes of the service registry."""

import asyncio

from fastapi import APIRouter, Request, Response
from msgspec.structs import replace

from veilmq.address import Address
from veilmq.arrowhead.authority import Authority
from veilmq.arrowhead.core_services import CORE_SERVICES, core_service
from veilmq.arrowhead.registry import MAX_PER_PROVIDER
from veilmq.arrowhead.services import gateway_system
from veilmq.errors import NotFound, quoted, refused
from veilmq.web.arrowhead import replies
from veilmq.web.arrowhead.forms import QueryForm, Registration, SystemForm
from veilmq.web.arrowhead.guard import current_caller


def routes(authority: Authority) -> APIRouter:
    router = APIRouter(prefix="/serviceregistry")
    records, registry = authority.records, authority.registry

    @router.post("/register")
    @router.post("/mgmt")
    async def register(form: Registration) -> Response:
        """Register a service. With no `providerSystem`, its provider is this gateway."""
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
    async def query(form: QueryForm, request: Request) -> Response:
        """Find the registered services that meet the requirements in the body."""
        wanted = form.query()
        if wanted.service in CORE_SERVICES:
            secure = request.url.scheme == "https"
            own = core_service(wanted.service, *_reached_at(request), secure=secure)
            found = [replies.entry(*own)] if wanted.matches(*own, authority.identity.time_of_day()) else []
            return replies.answer({"serviceQueryData": found, "unfilteredHits": 1})
        entries, hits = registry.find(wanted)
        found = [replies.entry(records.systems[one.provider], one) for one in entries[:MAX_PER_PROVIDER]]
        return replies.answer({"serviceQueryData": found, "unfilteredHits": hits})

    @router.delete("/unregister")
    async def unregister(
        service_definition: str, system_name: str, port: int, address: str = "", service_uri: str = ""
    ) -> Response:
        """Unregister a provider's service by its name. Its rules stay."""
        entry = records.offered_by(system_name).get(service_definition.lower())
        if not entry:
            raise NotFound(f"{quoted(system_name)} has no service {quoted(service_definition)}")
        provider = records.systems[system_name]
        if (
            port != provider.port
            or address not in ("", provider.address)
            or service_uri not in ("", entry.uri)
        ):
            raise NotFound(f"{quoted(entry.service)} is registered with another address, port or URI")
        await registry.unregister(current_caller(), entry.id)
        return Response()

    @router.get("/mgmt")
    async def list_services() -> Response:
        """List all registered services."""
        systems, entries = dict(records.systems), list(records.entries.values())
        return await asyncio.to_thread(
            lambda: replies.listing([replies.entry(systems[one.provider], one) for one in entries])
        )

    @router.delete("/mgmt/{entry_id:int}")
    async def remove_service(entry_id: int) -> Response:
        """Unregister a service by its id. Its rules stay."""
        await registry.unregister(current_caller(), entry_id)
        return Response()

    @router.post("/mgmt/systems")
    async def put_system(form: SystemForm) -> Response:
        """Add a system, or replace the one of that name, which keeps its id, services and rules."""
        return replies.answer(replies.system(await registry.put_system(form.system())), 201)

    @router.get("/mgmt/systems")
    async def list_systems() -> Response:
        """List the systems that provide or consume services."""
        systems = list(records.systems.values())
        return await asyncio.to_thread(lambda: replies.listing(list(map(replies.system, systems))))

    @router.delete("/mgmt/systems/{system_id:int}")
    async def remove_system(system_id: int) -> Response:
        """Remove a system and its services. Remove the rules that name it first."""
        await registry.remove_system(system_id)
        return Response()

    return router


def _reached_at(request: Request) -> tuple[str, int]:
    """The caller's own name for this server, which also works through NAT and matches the certificate."""
    try:
        url = request.url
        return url.hostname or "", url.port or (443 if url.scheme == "https" else 80)
    except ValueError:
        raise refused("the Host header must be a host and a port") from None
