"""The kinds of value that a setting can have, and the tables that the configuration file can hold."""

from collections.abc import Callable
from ipaddress import IPv4Network, IPv6Network, ip_network
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    model_validator,
)

from veilmq.address import Address, is_loopback
from veilmq.errors import Refusal, SettingsError
from veilmq.fetching import check_url
from veilmq.limits import Limits
from veilmq.policy.access.accounts import check_name, check_user_name
from veilmq.policy.access.rights import check_right
from veilmq.policy.access.service_registry import LONGEST_LIFETIME
from veilmq.policy.purposes.paths import check_purpose

AUTHORITY_ISSUER = "veilmq-authority"
"""The default for an authority that runs alone, so that it differs from its gateways' own."""


def _passing(check: Callable[[str], object]) -> AfterValidator:
    def validate(text: str) -> str:
        try:
            check(text)
        except (Refusal, SettingsError) as error:
            raise ValueError(str(error)) from None
        return text

    return AfterValidator(validate)


def _not_a_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("give a number")
    return value


Number = BeforeValidator(_not_a_flag)
Port = Annotated[int, Number, Field(ge=0, le=65535)]
Host = Annotated[str, Field(min_length=1)]
Filter = Annotated[str, _passing(lambda text: check_right(text, Limits()))]
Purpose = Annotated[str, _passing(check_purpose)]
UserName = Annotated[str, _passing(check_user_name)]
Url = Annotated[str, _passing(Address.parse)]
IssuerName = Annotated[str, _passing(lambda text: check_name(text, "token issuer"))]
File = Annotated[Path, AfterValidator(Path.expanduser)]
Network = Annotated[
    IPv4Network | IPv6Network, BeforeValidator(lambda text: ip_network(str(text), strict=False))
]
AnyCase = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)


class AnonymousRights(Section):
    publish: list[Filter] = Field(default=["#"])
    """The filters that clients with no login may publish to

    Default: see below
    """
    subscribe: list[Filter] = Field(default=["#"])
    """Those that they may read. A wider subscription gets the permitted part

    Default: see below
    """
    reserve: list[Filter] = Field(default=[])
    """Those that they may reserve"""
    deny: list[Filter] = Field(default=[])
    """Those that are closed to them, whatever is granted"""
    purposes: list[Purpose] = Field(default=[])
    """The purposes that they may declare

    Default: see below
    """
    admin: bool = False
    """Whether they may give every MQTT command

    Default: see below
    """


class ServiceSettings(Section):
    """An Arrowhead service that this gateway provides: one action on one topic."""

    name: Annotated[str, Field(pattern="^[A-Za-z0-9-]{1,63}$")]
    topic: Filter
    action: Annotated[Literal["publish", "subscribe"], AnyCase]
    purposes: tuple[Purpose, ...] = ()


class ListenerSettings(Section):
    url: str
    cert_file: File | None = None
    key_file: File | None = None
    client_ca_file: File | None = None
    client_certificate: Annotated[Literal["required", "optional"], AnyCase] = "required"
    proxies: list[Network] = Field(default=[])
    origins: list[str] = Field(default=[])

    @property
    def address(self) -> Address:
        return Address.parse(self.url, any_port=True)

    @property
    def on_loopback(self) -> bool:
        """A proxy brings in clients from anywhere."""
        return is_loopback(self.address.host) and not self.proxies

    @model_validator(mode="after")
    def _fits_its_scheme(self) -> Self:
        try:
            address = self.address
        except SettingsError as error:
            raise ValueError(str(error)) from None
        if address.secure and not self.cert_file:
            raise ValueError(f"{address} needs a cert_file")
        if not address.secure and (self.cert_file or self.key_file or self.client_ca_file):
            raise ValueError(f"{address} is not encrypted, yet has TLS files: use mqtts or wss")
        if self.origins and not (
            address.websocket and all("://" in one or one == "*" for one in self.origins)
        ):
            raise ValueError("origins are for ws and wss listeners, and look like https://dashboard.example")
        if "client_certificate" in self.model_fields_set and not self.client_ca_file:
            raise ValueError("client_certificate needs a client_ca_file to check them against")
        return self


class AuthoritySettings(Section):
    """The authority in this process."""

    token_lifetime: Annotated[float, Number, Field(gt=0, le=LONGEST_LIFETIME)] = 3600
    """Of an orchestrated token, in seconds; at most 30 days"""
    https_host: Host = "127.0.0.1"
    """The address for HTTPS"""
    https_port: Port = 8443
    """Its port"""
    cert_file: File | None = None
    """The certificate for HTTPS. Without it the authority answers only on the admin API's port"""
    key_file: File | None = None
    """Its key, if that is not in the same file"""
    client_ca_file: File | None = None
    """Lets callers log in with certificates that it has signed"""
    cloud: Annotated[str, Field(pattern=r"^[^.]+\.[^.]+$")] | None = None
    """The `cloud.operator` that a certificate in Arrowhead's style must name

    Default: any
    """

    @model_validator(mode="after")
    def _has_a_certificate(self) -> Self:
        for name in sorted(self.model_fields_set - {"token_lifetime"}):
            if not self.cert_file and getattr(self, name) is not None:
                raise ValueError(f"{name} is for HTTPS, which needs a cert_file")
        return self


class OutsideAuthority(Section):
    """The authority that this gateway registers with, and whose tokens it takes."""

    url: Annotated[str, _passing(check_url)] | None = None
    """A [separate authority](../concepts/authority.md#a-separate-authority) to register with and follow: `https`, or
    `http` on loopback"""
    issuer: IssuerName = AUTHORITY_ISSUER
    """Its `issuer_name`"""
    password: SecretStr | None = None
    """That of `system_name` there. Without it, `provider_cert_file` is the login"""
    ca_file: File | None = None
    """What signed its certificate

    Default: the system's
    """

    @model_validator(mode="after")
    def _has_a_url(self) -> Self:
        if self.model_fields_set and not self.url:
            raise ValueError("give the authority's url")
        return self
