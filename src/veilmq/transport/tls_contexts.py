"""TLS contexts from the settings, with errors that name the file."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from veilmq.errors import SettingsError
from veilmq.transport.tls import explain_tls


def server_context(
    cert_file: Path, key_file: Path | None, client_ca_file: Path | None, *, certificate_required: bool
) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    _load_identity(context, cert_file, key_file)
    if client_ca_file:
        _trust(context, client_ca_file)
        context.verify_mode = ssl.CERT_REQUIRED if certificate_required else ssl.CERT_OPTIONAL
    return context


def client_context(
    ca: Path | str | None, cert_file: Path | None = None, key_file: Path | None = None
) -> ssl.SSLContext:
    """`ca` is a file, or PEM text. Without it the system's authorities are trusted."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if isinstance(ca, str):
        try:
            context.load_verify_locations(cadata=ca)
        except (ssl.SSLError, ValueError, TypeError):
            raise SettingsError("the authority's certificate must be in PEM form") from None
    elif ca:
        _trust(context, ca)
    else:
        context.load_default_certs()
    if cert_file:
        _load_identity(context, cert_file, key_file)
    return context


def _trust(context: ssl.SSLContext, ca_file: Path) -> None:
    with _reading(ca_file):
        context.load_verify_locations(ca_file)


def _load_identity(context: ssl.SSLContext, cert_file: Path, key_file: Path | None) -> None:
    def no_passphrase() -> str:  # Without this, OpenSSL would stop the server to ask at the terminal.
        raise SettingsError(f"{key_file or cert_file} has a passphrase: give a key without one")

    with _reading(*filter(None, (cert_file, key_file))):
        if not key_file and b"PRIVATE KEY-----" not in cert_file.read_bytes():
            raise SettingsError(f"{cert_file} holds no private key in PEM form: give its key_file too")
        context.load_cert_chain(cert_file, key_file, no_passphrase)


@contextmanager
def _reading(*paths: Path) -> Iterator[None]:
    try:
        for path in paths:
            path.open("rb").close()
        yield
    except ssl.SSLError as error:
        text = f"cannot use {' and '.join(map(str, paths))} for TLS ({explain_tls(error)})"
        raise SettingsError(f"{text}: give matching PEM files") from None
    except OSError as error:
        raise SettingsError(f"cannot read {error.filename}: {error.strerror}") from None
