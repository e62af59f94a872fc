"""The two ways in which a caller of the admin API trusts the server's certificate."""

import ssl
from hashlib import sha256
from pathlib import Path

from veilmq.errors import SettingsError


def context_trusting(ca_file: Path) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise SettingsError(
            f"cannot use {ca_file} as a CA certificate in PEM form: {error.strerror}"
        ) from None


def pinned_context(fingerprint: str) -> ssl.SSLContext:
    """Trusts exactly the certificate that a local server announced, even one for another name."""

    class PinnedSocket(ssl.SSLSocket):
        def do_handshake(self, block: bool = False) -> None:
            super().do_handshake(block)
            if sha256(self.getpeercert(binary_form=True) or b"").hexdigest() != fingerprint:
                raise ConnectionError("its certificate is not the one that the server announced")

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.sslsocket_class = PinnedSocket
    return context
