"""Every setting, with its default. `make reference` writes the reference page from these docstrings."""

from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    SecretStr,
    field_validator,
    model_validator,
)

from veilmq.address import Address, is_loopback
from veilmq.config.bridges import BridgeSettings, check_together
from veilmq.config.fields import (
    AnyCase,
    File,
    Filter,
    Host,
    IssuerName,
    Network,
    Number,
    Port,
    Purpose,
    Section,
    Url,
    UserName,
    checked_by,
)
from veilmq.errors import SettingsError
from veilmq.fetching import check_url
from veilmq.folder import default_path
from veilmq.limits import Limits
from veilmq.policy.access.service_registry import LONGEST_LIFETIME
from veilmq.policy.changes import Mode
from veilmq.policy.wire.syntax import Syntax

AUTHORITY_ISSUER = "veilmq-authority"
"""An authority that runs alone has this issuer name by default, so that it differs from its gateways'."""

MAX_WORKERS = 64
DRAIN_SECONDS = 6

_ORIGIN = r"https?://([A-Za-z0-9.-]+|\[[0-9A-Fa-f:]+\])(:[0-9]{1,5})?"


class AnonymousRights(Section):
    publish: list[Filter] = Field(default=["#"])
    """Anonymous clients may publish to these topic filters.

    Default: every topic while the server is open, then none
    """
    subscribe: list[Filter] = Field(default=["#"])
    """Anonymous clients may read these topic filters. A wider subscription gets the permitted part.

    Default: every topic while the server is open, then none
    """
    reserve: list[Filter] = Field(default=[])
    """Anonymous clients may reserve these topic filters."""
    deny: list[Filter] = Field(default=[])
    """Anonymous clients are denied these topic filters, whatever else is allowed."""
    purposes: list[Purpose] = Field(default=[])
    """Anonymous clients may declare these purposes.

    Default: any while the server is open, then none
    """
    admin: bool = False
    """If true, anonymous clients may give every MQTT command.

    Default: `true` while the server is open and on loopback, else `false`
    """


class ServiceSettings(Section):
    """An Arrowhead service that this gateway provides: one action on one topic."""

    name: Annotated[str, Field(pattern="^[A-Za-z0-9-]{1,63}$")]
    """Tokens and the registry know the service by this name, made of letters, digits and dashes."""
    topic: Filter
    """The service's tokens are valid for this topic or filter."""
    action: Annotated[Literal["publish", "subscribe"], AnyCase]
    """The service's tokens allow this action, `publish` or `subscribe`."""
    purposes: tuple[Purpose, ...] = ()
    """The service's consumers may declare these purposes."""


class ListenerSettings(Section):
    url: str
    """The listener accepts connections at this `mqtt`, `mqtts`, `ws` or `wss` URL."""
    cert_file: File | None = None
    """An `mqtts` or `wss` listener presents the certificate in this file."""
    key_file: File | None = None
    """This file holds the certificate's key, if `cert_file` does not."""
    client_ca_file: File | None = None
    """Clients can log in with a certificate that the CA in this file has signed."""
    client_certificate: Annotated[Literal["required", "optional"], AnyCase] = "required"
    """With `client_ca_file`, a client certificate is `required` or `optional`."""
    proxies: list[Network] = Field(default=[])
    """Connections from these addresses or networks must send a PROXY header with the client's address."""
    origins: list[str] = Field(default=[])
    """Web pages from these origins may connect to a `ws` or `wss` listener."""

    @property
    def address(self) -> Address:
        return Address.parse(self.url, any_port=True)

    @property
    def on_loopback(self) -> bool:
        """Whether only local clients can connect. A proxy brings in clients from anywhere."""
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
    """A token from the orchestrator is valid for this many seconds, at most 30 days."""
    https_host: Host = "127.0.0.1"
    """The authority listens for HTTPS on this address."""
    https_port: Port = 8443
    """The authority listens for HTTPS on this port."""
    cert_file: File | None = None
    """The authority serves HTTPS with this certificate.

    Without one, it answers only on the admin API's port.
    """
    key_file: File | None = None
    """This file holds the certificate's key, if `authority.cert_file` does not."""
    client_ca_file: File | None = None
    """Callers can log in with a certificate that the CA in this file has signed."""
    cloud: Annotated[str, Field(pattern=r"^[^.]+\.[^.]+$")] | None = None
    """An Arrowhead-style certificate logs in as its system only if it names this `cloud.operator`.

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

    url: Annotated[str, checked_by(check_url)] | None = None
    """The gateway registers with the [separate authority](../concepts/authority.md#a-separate-authority) at
    this URL, and accepts its tokens. The URL must be `https`, or `http` on loopback.
    """
    issuer: IssuerName = AUTHORITY_ISSUER
    """This must equal the outside authority's `issuer_name`."""
    password: SecretStr | None = None
    """The gateway logs in at the outside authority as `system_name` with this password. Without one, it logs
    in with `provider_cert_file`.
    """
    ca_file: File | None = None
    """The gateway checks the outside authority's certificate against the CA in this file.

    Default: the system's
    """

    @model_validator(mode="after")
    def _has_a_url(self) -> Self:
        if self.model_fields_set and not self.url:
            raise ValueError("give the authority's url")
        return self


class Settings(Section):
    host: Host = "127.0.0.1"
    """The server listens for MQTT on this address."""
    port: Port = 1883
    """The server listens for MQTT on this port, or on any free one if it is 0."""
    http_host: Host = "127.0.0.1"
    """The admin API and [the console](../guides/console.md) listen on this address."""
    http_port: Port = 8380
    """The admin API and the console listen on this port."""
    http_cert_file: File | None = None
    """The HTTP port speaks [TLS](../guides/deploying.md#the-http-port) with the certificate in this file.
    Beyond loopback it needs one, unless `http_url` names an HTTPS proxy.
    """
    http_key_file: File | None = None
    """This file holds the certificate's key, if `http_cert_file` does not."""
    http_url: Annotated[str, Field(pattern=rf"^{_ORIGIN}/?$")] | None = None
    """Browsers reach the HTTP port at this URL, such as `https://privacy.example`. Links to the console and
    to subjects' pages start with it.
    """
    http_names: list[Host] = Field(default=[])
    """The HTTP port answers to these host names, as well as to IP addresses and this machine's own names."""
    map_tiles: Annotated[str, Field(pattern=rf"^{_ORIGIN}/\S*\{{z\}}\S*$")] | None = None
    """The console loads map tiles from this URL, such as `https://tiles.example/{z}/{x}/{y}.png`. Without it,
    the map has no background.
    """
    map_credit: str = ""
    """The console's map shows this attribution for its tiles."""
    page_text_file: File | None = None
    """This file [translates a subject's own page](../concepts/notices.md#translate-the-page).
    `veilmq subject page-text` prints one to fill in.
    """
    data: File = Field(default_factory=default_path)
    """The server keeps its data in this folder. The default follows `XDG_DATA_HOME`.

    Default: `~/.local/share/veilmq`
    """
    log_level: Annotated[Literal["debug", "info", "warning", "error"], AnyCase] = "info"
    """The server logs at this level and above: `debug`, `info`, `warning` or `error`."""
    log_format: Annotated[Literal["text", "json"], AnyCase] = "text"
    """The server logs as `text`, or as `json` with one object on each line."""

    listeners: list[ListenerSettings] = Field(default=[])
    """Each entry opens a [listener](listeners.md), for example for TLS or WebSocket."""

    store: SecretStr | None = None
    """[Several gateways](../guides/scaling.md) share the database at this `postgresql://` URL. Without it,
    the server uses SQLite in the data folder.
    """
    workers: Annotated[int, Number, Field(ge=1, le=MAX_WORKERS)] = 1
    """This many [gateway processes](../guides/scaling.md) share the ports, up to 64. More than one needs
    `store` and `upstream`.
    """
    drain_seconds: Annotated[float, Number, Field(ge=0, le=3600)] | None = None
    """A stopping gateway [disconnects its clients gradually](../guides/scaling.md) over this many seconds, so
    that other gateways can take them.

    Default: `6` with a `store` and an `upstream`, else `0`
    """

    upstream: SecretStr | None = None
    """The gateway forwards to the [remote broker](../guides/upstream.md) at this `mqtt://` or `mqtts://` URL.
    Without it, the embedded broker is used.
    """
    upstream_username: str | None = None
    """The gateway logs in at the remote broker as this user."""
    upstream_password: SecretStr | None = None
    """The gateway logs in at the remote broker with this password."""
    upstream_ca_file: File | None = None
    """The gateway checks the remote broker's certificate against the CA in this file.

    Default: the system's
    """
    upstream_cert_file: File | None = None
    """The gateway presents this client certificate to the remote broker."""
    upstream_key_file: File | None = None
    """This file holds the key of `upstream_cert_file`."""
    upstream_escaping: bool | None = None
    """If true, the gateway [escapes topics](../guides/upstream.md#rabbitmq) that it sends to the remote
    broker.

    Default: `true` for RabbitMQ, else `false`
    """
    require_stamp: bool = False
    """If true, the gateway withholds messages that reached the remote broker without passing through a
    gateway.
    """
    queue_overflow: Annotated[Literal["disk", "refuse"], AnyCase] = "disk"
    """When [a reader's queue is full](../concepts/durability.md#when-room-runs-out), the embedded broker
    moves it to `disk`, or will `refuse` publishes to it at QoS 1 and 2.
    """

    bridges: list[BridgeSettings] = Field(default=[])
    """Each entry is a [bridge](../guides/bridges.md) to another broker, such as a cloud's."""

    mode: Annotated[Mode, AnyCase] = Mode.PUBLISH
    """[The mode](../concepts/purposes.md#modes) decides how a SUBSCRIBE whose purpose is not allowed is
    answered: `publish`, `hybrid` or `subscribe`.
    """
    allow_without_reservation: bool = True
    """If true, a topic with no reservation may be read for any purpose."""
    prohibit_ancestors: bool = False
    """If true, prohibiting the purpose `a/b` also refuses a reader that declares `a`."""

    observe: bool = False
    """If true, the gateway [only counts](../concepts/audit.md#rolling-out-safely) what purposes, consent and
    views would withhold.
    """
    geo: bool = False
    """If true, the [geofence backend](../concepts/location.md) runs inside the server."""
    audit_retention_days: Annotated[int, Number, Field(ge=1, le=36_600)] = 400
    """The [audit](../concepts/audit.md) keeps an entry for this many days."""
    audit_key_file: File | None = None
    """The [audit's signing key](../concepts/audit.md#the-signing-key) is in this file, and not in the store.
    `veilmq audit new-key` makes one.
    """

    first_admin: UserName = "admin"
    """The [first admin](../guides/deploying.md#run-it-in-a-container) has this name."""
    first_admin_password: SecretStr | None = None
    """A server that has never had a user or an issuer adds `first_admin` with this password."""
    first_admin_password_file: File | None = None
    """This file holds that password, in place of `first_admin_password`."""

    allow_anonymous: bool = False
    """If true, clients with no login may connect even when the server listens beyond loopback, or has
    [users](../concepts/identity.md).
    """
    anonymous: AnonymousRights = AnonymousRights()

    issuer_name: IssuerName = "veilmq"
    """The [tokens](../concepts/tokens.md) that this server signs have this name in their `iss` claim."""
    public_urls: list[Url] = Field(default=[])
    """Tokens may name this gateway by these URLs. Tokens that are issued here use the first.

    Default: the listeners' URLs
    """
    per_packet: bool = False
    """If true, a client that logs in with `arrowheadToken` must send a token with each PUBLISH and SUBSCRIBE.
    """
    provider_key_file: File | None = None
    """The gateway decrypts Arrowhead's tokens with the private RSA key in this file."""
    provider_cert_file: File | None = None
    """The gateway presents this certificate, which belongs to `provider_key_file`, when it fetches an
    issuer's keys.
    """
    services: list[ServiceSettings] = Field(default=[])
    """Each entry maps an [Arrowhead service](../concepts/tokens.md#arrowheads-own-tokens) to a topic and an
    action. The gateway registers them with [the authority](../concepts/authority.md).
    """

    system_name: UserName = "veilmq"
    """The gateway provides its services under this name at [the authority](../concepts/authority.md). At an
    outside authority, it is also the gateway's user name.
    """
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

    @field_validator("bridges")
    @classmethod
    def _fit_together(cls, bridges: list[BridgeSettings]) -> list[BridgeSettings]:
        check_together(bridges)
        return bridges

    @property
    def plain_listener(self) -> ListenerSettings | None:
        """The listener on `host` and `port`, or None if only `listeners` is set.

        Someone who lists only TLS listeners must not get an unencrypted one as well.
        """
        if self.listeners and not {"host", "port"} & self.model_fields_set:
            return None
        return ListenerSettings.model_construct(url=str(Address("mqtt", self.host, self.port)))

    @property
    def exposed_listener(self) -> ListenerSettings | None:
        listeners = self.plain_listener, *self.listeners
        return next((one for one in listeners if one and not one.on_loopback), None)

    @property
    def on_loopback(self) -> bool:
        return self.exposed_listener is None

    @property
    def has_first_admin(self) -> bool:
        return bool(self.first_admin_password or self.first_admin_password_file)

    @property
    def shares_sessions(self) -> bool:
        return bool(self.store and self.upstream)

    @property
    def time_to_drain(self) -> float:
        """Seconds to drain for. By default a gateway drains only if another can take its clients."""
        default = DRAIN_SECONDS if self.shares_sessions else 0
        return default if self.drain_seconds is None else self.drain_seconds

    def stated_policy(self) -> dict[str, object]:
        """The configured values of those settings that a command can also change."""
        return self.model_dump(
            mode="json", include={"mode", "allow_without_reservation"} & self.model_fields_set
        )
