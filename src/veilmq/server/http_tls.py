"""The HTTP port's certificate, and the rule that the port needs TLS beyond loopback."""

import logging
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.hashes import SHA256

from veilmq.address import is_loopback
from veilmq.config.settings import Settings
from veilmq.errors import SettingsError
from veilmq.transport import tls

log = logging.getLogger("veilmq")


class HttpTls:
    def __init__(self, settings: Settings) -> None:
        _check(settings)
        self._cert_file, self._key_file = settings.http_cert_file, settings.http_key_file
        self.scheme = "https" if self._cert_file else "http"
        self.context, self.fingerprint = None, ""
        if self._cert_file:
            self.context = tls.server_context(
                self._cert_file, self._key_file, None, certificate_required=False
            )
            self.fingerprint = _fingerprint(self._cert_file)

    def reload(self) -> bool:
        """Load the certificate again, and return whether it has changed."""
        if not (self.context and self._cert_file):
            return False
        try:
            tls.replace_identity(self.context, self._cert_file, self._key_file)
        except SettingsError as error:
            log.error("the HTTP port keeps its old certificate: %s", error)
            return False
        earlier, self.fingerprint = self.fingerprint, _fingerprint(self._cert_file)
        return self.fingerprint != earlier


def _fingerprint(cert_file: Path) -> str:
    return x509.load_pem_x509_certificate(cert_file.read_bytes()).fingerprint(SHA256()).hex()


def _check(settings: Settings) -> None:
    url = settings.http_url or ""
    if settings.http_key_file and not settings.http_cert_file:
        raise SettingsError("http_key_file needs an http_cert_file")
    if settings.http_cert_file and url.startswith("http:"):
        raise SettingsError("the HTTP port has a certificate, so http_url must start with https://")
    if not (is_loopback(settings.http_host) or settings.http_cert_file or url.startswith("https:")):
        raise SettingsError(
            f"the HTTP port on {settings.http_host} would carry passwords and subjects' data in the clear: "
            "set http_cert_file and http_key_file, or set http_url to the https:// address of a proxy "
            "in front of it, or set http_host to 127.0.0.1"
        )
