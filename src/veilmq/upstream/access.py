"""The address, TLS settings and credentials with which the gateway reaches the remote broker."""

import os
import ssl
from dataclasses import dataclass, field, replace

from veilmq.address import Address, split_login
from veilmq.config.settings import Settings
from veilmq.errors import SettingsError
from veilmq.mqtt.packets import Connect
from veilmq.transport.tls import client_context, explain_tls


@dataclass(frozen=True, slots=True)
class UpstreamAccess:
    address: Address
    tls: ssl.SSLContext | None
    username: str | None
    """The service account's name. Without one, each client's own credentials are passed on."""
    password: bytes | None = field(repr=False)
    tls_without_certificate: ssl.SSLContext | None = None
    """Set if the gateway shows the broker a certificate of its own."""
    escaping: bool | None = None
    """Whether topics are escaped. None leaves it to what the broker turns out to be."""

    @classmethod
    def of(cls, settings: Settings) -> "UpstreamAccess | None":
        if settings.upstream is None:
            if stray := sorted(name for name in settings.model_fields_set if name.startswith("upstream_")):
                raise SettingsError(f"{stray[0]} is set, but upstream is not: name the broker, or remove it")
            return None
        url, username, password = split_login(settings.upstream.get_secret_value())
        address = Address.parse(url)
        if address.websocket:
            raise SettingsError("the upstream must be mqtt:// or mqtts://")
        username = settings.upstream_username or username
        if settings.upstream_password:
            password = settings.upstream_password.get_secret_value()
        if password is not None and not username:
            raise SettingsError("the upstream has a password but no user: set upstream_username")
        files = settings.upstream_ca_file, settings.upstream_cert_file, settings.upstream_key_file
        if any(files) and not address.secure:
            raise SettingsError(f"TLS files are set for {address}, which is not encrypted: use mqtts://")
        context = client_context(*files) if address.secure else None
        bare = client_context(settings.upstream_ca_file) if settings.upstream_cert_file else None
        secret = None if password is None else password.encode()
        return cls(address, context, username, secret, bare, settings.upstream_escaping)

    def without_credentials(self) -> "UpstreamAccess":
        return UpstreamAccess(self.address, self.tls_without_certificate or self.tls, None, None)

    def sign(self, connect: Connect) -> Connect:
        if self.username is None:
            return connect
        return replace(connect, username=self.username, password=self.password)

    def __str__(self) -> str:
        return str(self.address)


def explain_failure(error: Exception, settings: str = "upstream_") -> str:
    """`settings` is the start of the names of the settings for this connection."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({explain_tls(error)}): set {settings}ca_file"
    if isinstance(error, ssl.SSLError):
        cause = explain_tls(error) if error.reason else "it closed the connection"
        return f"TLS failed ({cause}): if it asks for a client certificate, set {settings}cert_file"
    if isinstance(error, OSError) and error.errno:
        return (os.strerror(error.errno) if error.errno > 0 else str(error.strerror)).lower()
    return str(error) or "it closed the connection"
