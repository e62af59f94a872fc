"""TLS for commands on the server's own machine, which trust exactly the certificate that it announced."""

import ssl
from hashlib import sha256


def pinned_context(fingerprint: str) -> ssl.SSLContext:
    """The certificate may be self-signed or for another name, so only its SHA-256 digest is checked."""

    class PinnedSocket(ssl.SSLSocket):
        def do_handshake(self, block: bool = False) -> None:
            super().do_handshake(block)
            if sha256(self.getpeercert(binary_form=True) or b"").hexdigest() != fingerprint:
                raise ConnectionError("its certificate is not the one that the server announced")

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.sslsocket_class = PinnedSocket
    return context
