"""The service registry. A token is valid at its provider's address, so changes of address are checked."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from msgspec.structs import replace

from veilmq.arrowhead import services
from veilmq.arrowhead.core_services import CORE_SERVICES
from veilmq.arrowhead.state import AuthorityRecords, Confirm, check_room
from veilmq.errors import NotFound, Refusal, quoted, refused
from veilmq.identity.claims import endpoint_of
from veilmq.limits import Limits
from veilmq.mqtt.codes import Reason
from veilmq.policy.access.accounts import check_user_name
from veilmq.policy.access.service_registry import (
    Entry,
    PutSystem,
    RegisterService,
    RemoveSystem,
    System,
    UnregisterService,
)

MAX_PER_PROVIDER = 1000


class Caller(NamedTuple):
    name: str
    admin: bool


class Gateway(NamedTuple):
    """The gateway that the authority runs inside."""

    name: str
    urls: Sequence[str]


@dataclass(frozen=True, slots=True)
class Query:
    """The requirements of a registry query. A field that is None or empty matches everything."""

    service: str | None = None
    provider: str | None = None
    interfaces: Collection[str] = ()
    security: Collection[str] = ()
    metadata: Mapping[str, str] = field(default_factory=dict)
    min_version: int | None = None
    max_version: int | None = None
    address_types: Collection[str] = ()

    def matches(self, provider: System, entry: Entry, now: float) -> bool:
        return (
            self.provider in (None, entry.provider)
            and (not self.address_types or services.address_type(provider) in self.address_types)
            and (entry.valid_until is None or now < entry.valid_until)
            and (not self.interfaces or any(one in self.interfaces for one in entry.interfaces))
            and (not self.security or entry.secure in self.security)
            and self.metadata.items() <= entry.metadata.items()
            and (self.min_version is None or entry.version >= self.min_version)
            and (self.max_version is None or entry.version <= self.max_version)
        )


def forbidden(text: str) -> Refusal:
    return Refusal(Reason.NOT_AUTHORIZED, text)


class Registry:
    def __init__(
        self,
        records: AuthorityRecords,
        gateway: Gateway | None,
        limits: Limits,
        confirm: Confirm,
        time_of_day: Callable[[], float],
    ) -> None:
        self._time_of_day = time_of_day
        self.gateway = gateway
        self._records = records
        self._own_endpoints = {endpoint_of(url) for url in gateway.urls} if gateway else set()
        self._limits = limits
        self._confirm = confirm

    def find(self, query: Query) -> tuple[list[Entry], int]:
        """Return the matching entries, and the number of candidates before filtering."""
        if query.service is not None:
            found = self._records.providers_of(query.service)
        elif query.provider is not None:
            found = self._records.offered_by(query.provider)
        else:
            raise refused("name a service in serviceDefinitionRequirement")
        now, systems = self._time_of_day(), self._records.systems
        return [one for one in found.values() if query.matches(systems[one.provider], one, now)], len(found)

    def impersonates_gateway(self, system: System) -> bool:
        return not system.vouched and services.endpoint(system) in self._own_endpoints

    async def put_system(self, system: System) -> System:
        """Add or replace a system on an admin's behalf, which makes its address trusted."""
        async with self._records.lock:
            system = self._with_id_and_times(replace(system, vouched=True))
            if system is not self._records.systems.get(system.name):
                await self._confirm(PutSystem(system))
            return system

    async def remove_system(self, system_id: int) -> None:
        async with self._records.lock:
            system = self._records.system(system_id)
            for rule in self._records.rules.values():
                if system.name in (rule.consumer, rule.provider):
                    raise refused(f"rule {rule.id} names {quoted(system.name)}: remove its rules first")
            await self._confirm(RemoveSystem(system, tuple(self._records.offered_by(system.name).values())))

    async def register(self, caller: Caller, provider: System, entry: Entry) -> RegisterService:
        """Adds the service, or replaces the provider's service of that name."""
        self._check_speaks_for(caller, provider.name)
        self._check_entry(provider, entry)
        async with self._records.lock:
            provider = (
                replace(provider, vouched=True) if caller.admin else self._with_checked_address(provider)
            )
            offered = self._records.offered_by(provider.name)
            earlier, now = offered.get(entry.service), int(self._time_of_day())
            if earlier:
                entry = replace(entry, id=earlier.id, created=earlier.created, updated=earlier.updated)
            else:
                check_room(len(offered) + 1, "services of one provider", MAX_PER_PROVIDER)
                check_room(len(self._records.entries) + 1, "services")
                entry = replace(entry, id=self._records.new_id(), created=now)
            provider = self._with_id_and_times(provider)
            change = RegisterService(provider, entry if entry == earlier else replace(entry, updated=now))
            if entry != earlier or provider is not self._records.systems.get(provider.name):
                await self._confirm(change)
            return change

    async def unregister(self, caller: Caller, entry_id: int) -> None:
        """Remove a service. Its rules stay, since providers unregister whenever they stop."""
        async with self._records.lock:
            if not (entry := self._records.entries.get(entry_id)):
                raise NotFound(f"there is no service {entry_id}: see `veilmq authority service list`")
            self._check_speaks_for(caller, entry.provider)
            await self._confirm(UnregisterService(entry))

    def _check_speaks_for(self, caller: Caller, provider: str) -> None:
        if caller.admin:
            return
        if caller.name != provider:
            raise forbidden(
                f"{caller.name} is not {quoted(provider)}: only an admin may act for another provider"
            )
        if self.gateway and provider == self.gateway.name:
            raise forbidden(f"{quoted(provider)} is this gateway's own name (system_name): use another")

    def _check_entry(self, provider: System, entry: Entry) -> None:
        if entry.service in CORE_SERVICES:
            raise refused(f"{quoted(entry.service)} is the authority's own service: use another name")
        if services.endpoint(provider) is None:
            raise refused("a provider needs a host name or an IP address, and a port")
        if any(map(services.is_mqtt, entry.interfaces)):
            services.TopicGrant.of(entry, self._limits)
            if "url" in entry.metadata and not services.stated_url(provider, entry):
                raise refused("metadata.url must be a broker URL with the provider's own address and port")

    def _with_checked_address(self, provider: System) -> System:
        """Check an address that a provider states for itself, with no admin to confirm it."""
        endpoint, earlier = services.endpoint(provider), self._records.systems.get(provider.name)
        stays = earlier is not None and services.endpoint(earlier) == endpoint
        provider = replace(provider, vouched=bool(earlier and stays and earlier.vouched))
        hint = "an admin can give it the address with `veilmq authority system add`"
        if self.impersonates_gateway(provider):
            raise forbidden(f"{provider.name} names this gateway's address: {hint}")
        if stays:
            return provider
        # One broker has many names, so the address that an admin saw when making a rule has to stay.
        if any(rule.provider == provider.name for rule in self._records.rules.values()):
            raise forbidden(f"{provider.name} has rules that were made for its earlier address: {hint}")
        others = (one for one in self._records.systems.values() if one.port == provider.port)
        if any(services.endpoint(other) == endpoint for other in others):
            raise forbidden(f"{provider.name} names another system's address: {hint}")
        return provider

    def _with_id_and_times(self, system: System) -> System:
        """Fill in the id and timestamps. Return the stored object itself if nothing differs."""
        earlier, now = self._records.systems.get(check_user_name(system.name)), int(self._time_of_day())
        if earlier is None:
            check_room(len(self._records.systems) + 1, "systems")
            return replace(system, id=self._records.new_id(), created=now, updated=now)
        system = replace(system, id=earlier.id, created=earlier.created, updated=earlier.updated)
        return earlier if system == earlier else replace(system, updated=now)
