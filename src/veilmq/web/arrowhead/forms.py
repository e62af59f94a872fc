"""Arrowhead's request bodies. Unknown fields are ignored, and null counts as a missing field."""

from dataclasses import replace
from datetime import UTC, datetime
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictInt,
    StringConstraints,
    model_validator,
)
from pydantic.alias_generators import to_camel

from veilmq.arrowhead.registry import Query
from veilmq.errors import refused
from veilmq.policy.access.accounts import MAX_NAME_LENGTH
from veilmq.policy.access.service_registry import Entry, System

MAX_METADATA = 4096
"""The most characters that the keys and values of metadata may have together."""
MAX_METADATA_KEYS = 64
MAX_INTERFACES = 8
MAX_LISTED = 1000


def _small(metadata: dict[str, str]) -> dict[str, str]:
    if sum(len(key) + len(value) for key, value in metadata.items()) > MAX_METADATA:
        raise ValueError(f"metadata may have at most {MAX_METADATA} characters")
    return metadata


Text = Annotated[str, StringConstraints(max_length=65_535)]
Name = Annotated[str, StringConstraints(min_length=1, max_length=MAX_NAME_LENGTH)]
ServiceName = Annotated[str, StringConstraints(pattern="^[A-Za-z0-9-]{1,63}$", to_lower=True)]
Interface = Annotated[str, StringConstraints(pattern=r"^\w+-\w+-\w+$", max_length=63, to_upper=True)]
Word = Annotated[str, StringConstraints(max_length=63, to_upper=True)]
Metadata = Annotated[dict[Text, Text], Field(max_length=MAX_METADATA_KEYS), AfterValidator(_small)]
Version = Annotated[int, Field(ge=0, lt=1 << 31)]
Ids = Annotated[set[StrictInt], Field(min_length=1, max_length=MAX_LISTED)]


class Form(BaseModel):
    model_config = ConfigDict(alias_generator=to_camel, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _without_nulls(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        return {name: value for name, value in given.items() if value is not None}


class SystemName(Form):
    system_name: Name


class SystemForm(SystemName):
    address: Annotated[str, StringConstraints(pattern="^[A-Za-z0-9._:-]{0,253}$")] = ""
    port: Annotated[int, Field(ge=0, le=65_535)] = 0
    authentication_info: Annotated[str, StringConstraints(max_length=4096)] = ""
    metadata: Metadata = Field(default={})

    def system(self) -> System:
        return System(self.system_name, self.address, self.port, self.authentication_info, self.metadata)


class Registration(Form):
    service_definition: ServiceName
    provider_system: SystemForm | None = None
    service_uri: Annotated[str, StringConstraints(max_length=8192)] = ""
    secure: Literal["NOT_SECURE", "CERTIFICATE", "TOKEN"] = "NOT_SECURE"
    interfaces: Annotated[list[Interface], Field(min_length=1, max_length=MAX_INTERFACES)]
    metadata: Metadata = Field(default={})
    version: Version = 1
    end_of_validity: Annotated[datetime | None, BeforeValidator(lambda text: text or None)] = None

    def entry(self, provider: str) -> Entry:
        end = self.end_of_validity
        until = None if end is None else end.replace(tzinfo=end.tzinfo or UTC).timestamp()
        return Entry(
            provider=provider,
            service=self.service_definition,
            uri=self.service_uri,
            interfaces=tuple(dict.fromkeys(self.interfaces)),
            secure=self.secure,
            metadata=self.metadata,
            version=self.version,
            valid_until=None if until is None else min(max(until, 0), 1 << 37),
        )


class QueryForm(Form):
    service_definition_requirement: ServiceName | None = None
    provider_name_requirement: Name | None = None
    interface_requirements: list[Word | None] = Field(default=[], max_length=MAX_LISTED)
    security_requirements: list[Word | None] = Field(default=[], max_length=MAX_LISTED)
    metadata_requirements: Metadata = Field(default={})
    provider_address_type_requirements: list[Word | None] = Field(default=[], max_length=MAX_LISTED)
    version_requirement: Version | None = None
    min_version_requirement: Version | None = None
    max_version_requirement: Version | None = None

    def query(self) -> Query:
        exact = self.version_requirement
        return Query(
            service=self.service_definition_requirement,
            provider=self.provider_name_requirement,
            interfaces=set(filter(None, self.interface_requirements)),
            security=set(filter(None, self.security_requirements)),
            metadata=self.metadata_requirements,
            min_version=self.min_version_requirement if exact is None else exact,
            max_version=self.max_version_requirement if exact is None else exact,
            address_types=set(filter(None, self.provider_address_type_requirements)),
        )


class RuleForm(Form):
    consumer_id: StrictInt | Literal["*"]
    """`*` means every user. The field is required, so that leaving it out cannot admit everyone."""
    provider_ids: Ids
    service_definition_ids: Ids
    interface_ids: Ids


class Flags(Form):
    matchmaking: bool = False
    only_preferred: bool = False
    metadata_search: bool = False
    trigger_inter_cloud: bool = False
    external_service_request: bool = False
    only_ip: bool = Field(default=False, alias="onlyIPAddressResponse")
    only_ipv4: bool = Field(default=False, alias="onlyIPv4AddressResponse")
    only_ipv6: bool = Field(default=False, alias="onlyIPv6AddressResponse")

    def address_types(self) -> set[str]:
        wanted = {"IPV4": self.only_ipv4, "IPV6": self.only_ipv6}
        return {name for name, only in wanted.items() if only or self.only_ip}


class Preferred(Form):
    provider_system: SystemName | None = None
    provider_cloud: dict[str, Any] | None = None


class Orchestration(Form):
    requester_system: SystemName
    requested_service: QueryForm
    orchestration_flags: Flags = Flags()
    preferred_providers: Annotated[
        list[Preferred], BeforeValidator(lambda given: [given] if isinstance(given, dict) else given)
    ] = Field(default=[], max_length=64)

    def query(self) -> Query:
        query, flags = self.requested_service.query(), self.orchestration_flags
        if flags.trigger_inter_cloud or flags.external_service_request:
            raise refused("there is no second cloud: leave out triggerInterCloud and externalServiceRequest")
        return replace(
            query,
            metadata=query.metadata if flags.metadata_search else {},
            address_types=flags.address_types() or query.address_types,
        )

    def preferred(self) -> list[str]:
        """The preferred providers in this cloud. A system of the same name in another cloud is not one."""
        local = (one.provider_system for one in self.preferred_providers if not one.provider_cloud)
        names = [system.system_name for system in local if system]
        if self.orchestration_flags.only_preferred and not names:
            raise refused("onlyPreferred needs a provider of this cloud in preferredProviders")
        return names
