"""Every setting, with its default. `make reference` writes docs/reference/configuration.md from the docstrings."""

from typing import Annotated, Literal

from pydantic import Field, SecretStr, field_validator

from veilmq.address import Address
from veilmq.config.sections import (
    AUTHORITY_ISSUER,
    AnonymousRights,
    AnyCase,
    AuthoritySettings,
    File,
    Host,
    IssuerName,
    ListenerSettings,
    Number,
    OutsideAuthority,
    Port,
    Section,
    ServiceSettings,
    Url,
    UserName,
)
from veilmq.folder import default_path
from veilmq.limits import Limits
from veilmq.policy.changes import Mode
from veilmq.policy.wire.syntax import Syntax

__all__ = ["AUTHORITY_ISSUER", "AuthoritySettings", "ListenerSettings", "ServiceSettings", "Settings"]

MAX_WORKERS = 64
DRAIN_SECONDS = 6

_ORIGIN = r"https?://([A-Za-z0-9.-]+|\[[0-9A-Fa-f:]+\])(:[0-9]{1,5})?"


class Settings(Section):
    host: Host = "127.0.0.1"
    """The address for MQTT"""
    port: Port = 1883
    """The port for MQTT; 0 picks a free one"""
    http_host: Host = "127.0.0.1"
    """The address of the admin API and [the console](../guides/console.md)"""
    http_port: Port = 8380
    """Their port"""
    http_url: Annotated[str, Field(pattern=rf"^{_ORIGIN}/?$")] | None = None
    """Where browsers reach the HTTP port, such as `https://privacy.example`. Links to pages start with it"""
    http_names: list[Host] = Field(default=[])
    """More host names that the HTTP port answers to, beside addresses and this machine's own names"""
    map_tiles: Annotated[str, Field(pattern=rf"^{_ORIGIN}/\S*\{{z\}}\S*$")] | None = None
    """The console's map tiles, such as `https://tiles.example/{z}/{x}/{y}.png`. Without it, none load"""
    map_credit: str = ""
    """The credit that those tiles ask for"""
    data: File = Field(default_factory=default_path)
    """The data folder; the default follows `XDG_DATA_HOME`

    Default: `~/.local/share/veilmq`
    """
    log_level: Annotated[Literal["debug", "info", "warning", "error"], AnyCase] = "info"
    """`debug`, `info`, `warning` or `error`"""
    log_format: Annotated[Literal["text", "json"], AnyCase] = "text"
    """`text`, or `json` for one object on each line"""

    listeners: list[ListenerSettings] = Field(default=[])
    """More places to connect: see [Listeners](listeners.md)"""

    store: SecretStr | None = None
    """A `postgresql://` URL, in place of SQLite: the database that [several gateways](../guides/scaling.md) share"""
    workers: Annotated[int, Number, Field(ge=1, le=MAX_WORKERS)] = 1
    """How many [gateway processes](../guides/scaling.md) share the ports, up to 64. More than one needs `store` and
    `upstream`"""
    drain_seconds: Annotated[float, Number, Field(ge=0, le=3600)] | None = None
    """How long a stopping gateway takes to [shed its clients](../guides/scaling.md), so that others can take them

    Default: `6` with a `store` and an `upstream`, else `0`
    """

    upstream: SecretStr | None = None
    """A [remote broker](../guides/upstream.md), as `mqtt://` or `mqtts://`, in place of the embedded one"""
    upstream_username: str | None = None
    """The service account there"""
    upstream_password: SecretStr | None = None
    """Its password"""
    upstream_ca_file: File | None = None
    """The authority that signed the broker's certificate

    Default: the system's
    """
    upstream_cert_file: File | None = None
    """The gateway's own certificate towards the broker"""
    upstream_key_file: File | None = None
    """Its key"""
    upstream_escaping: bool | None = None
    """Whether topics are [escaped towards the broker](../guides/upstream.md#rabbitmq)

    Default: for RabbitMQ
    """
    require_stamp: bool = False
    """Whether to withhold messages that reached a remote broker by another way"""
    queue_overflow: Annotated[Literal["disk", "refuse"], AnyCase] = "disk"
    """`disk` or `refuse`: see [when room runs out](../concepts/durability.md#when-room-runs-out)"""

    mode: Annotated[Mode, AnyCase] = Mode.PUBLISH
    """What a SUBSCRIBE gets: see [the modes](../concepts/purposes.md#modes)"""
    allow_without_reservation: bool = True
    """Whether a topic with no reservation is open"""
    prohibit_ancestors: bool = False
    """Whether prohibiting `a/b` also refuses a reader that declares `a`"""

    observe: bool = False
    """Whether to [only count](../concepts/audit.md#rolling-out-safely) what purposes, consent and views would withhold"""
    geo: bool = False
    """Whether to run the [geofence backend](../concepts/location.md) inside the server"""
    audit_retention_days: Annotated[int, Number, Field(ge=1, le=36_600)] = 400
    """How long the [audit](../concepts/audit.md) keeps an entry"""

    allow_anonymous: bool = False
    """Whether to let in clients with no login beyond loopback, or once there are [users](../concepts/identity.md)"""
    anonymous: AnonymousRights = AnonymousRights()

    issuer_name: IssuerName = "veilmq"
    """The `iss` of the [tokens](../concepts/tokens.md) that this server signs"""
    public_urls: list[Url] = Field(default=[])
    """The URLs by which tokens name this gateway. Tokens issued here get the first

    Default: the listeners'
    """
    per_packet: bool = False
    """Whether a client that logs in with `arrowheadToken` needs one on each PUBLISH and SUBSCRIBE"""
    provider_key_file: File | None = None
    """The private RSA key that Arrowhead encrypts its tokens to"""
    provider_cert_file: File | None = None
    """Its certificate, shown when keys are fetched"""
    services: list[ServiceSettings] = Field(default=[])
    """What each [Arrowhead service](../concepts/tokens.md#arrowheads-own-tokens) stands for. They are registered with
    [the authority](../concepts/authority.md)"""

    system_name: UserName = "veilmq"
    """This gateway's name as a provider at [the authority](../concepts/authority.md), and its user at an outside one"""
    authority: AuthoritySettings = AuthoritySettings()
    outside_authority: OutsideAuthority = OutsideAuthority()

    syntax: Syntax = Syntax()
    limits: Limits = Limits()

    @field_validator("services")
    @classmethod
    def _named_once(cls, services: list[ServiceSettings]) -> list[ServiceSettings]:
        if len({service.name.lower() for service in services}) < len(services):
            raise ValueError("two services have the same name")
        return services

    @property
    def plain_listener(self) -> ListenerSettings | None:
        """Someone who lists only TLS listeners must not find an unencrypted one beside them."""
        if self.listeners and not {"host", "port"} & self.model_fields_set:
            return None
        return ListenerSettings.model_construct(url=str(Address("mqtt", self.host, self.port)))

    @property
    def exposed_listener(self) -> ListenerSettings | None:
        return next(
            (one for one in (self.plain_listener, *self.listeners) if one and not one.on_loopback), None
        )

    @property
    def on_loopback(self) -> bool:
        return self.exposed_listener is None

    @property
    def shares_sessions(self) -> bool:
        return bool(self.store and self.upstream)

    @property
    def time_to_drain(self) -> float:
        """Unless it is stated, only where another gateway can take the clients."""
        return DRAIN_SECONDS * self.shares_sessions if self.drain_seconds is None else self.drain_seconds

    def stated_policy(self) -> dict[str, object]:
        """Those of the settings that a command can change too, if the configuration names them."""
        return self.model_dump(
            mode="json", include={"mode", "allow_without_reservation"} & self.model_fields_set
        )
