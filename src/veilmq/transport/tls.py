"""The TLS layer of a connection, and TLS contexts built from the settings."""

import ssl
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from veilmq.errors import SettingsError
from veilmq.transport.layer import LayerError, Send

_RECORD = 1 << 14


class TlsLayer:
    """TLS in memory. Unlike asyncio's, it can follow a PROXY header, and buffers no allowed messages."""

    def __init__(self, below: Send, context: ssl.SSLContext, certified: Callable[[str], None]) -> None:
        self._certified: Callable[[str], None] | None = certified
        self.ended = False
        self._below = below
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=True)

    def receive(self, data: bytes) -> bytes:
        self._incoming.write(data)
        chunks = []
        try:
            while chunk := self._tls.read(_RECORD):
                chunks.append(chunk)
            self.ended = True
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError as error:
            raise LayerError(f"TLS failed: {explain_tls(error)}") from None
        finally:
            self._flush()
        if chunks and self._certified:
            if certificate := self._tls.getpeercert():
                self._certified(common_name(certificate))
            self._certified = None
        return b"".join(chunks)

    def send(self, pieces: list[bytes]) -> None:
        """Encrypts record by record, since OpenSSL's buffer never shrinks after a large message."""
        data, records = memoryview(b"".join(pieces)), []
        with suppress(ssl.SSLError):  # The connection has broken, and is being closed.
            for start in range(0, len(data), _RECORD):
                self._tls.write(data[start : start + _RECORD])
                records.append(self._outgoing.read())
        self._below(records)

    def close(self) -> None:
        with suppress(ssl.SSLError):
            self._tls.unwrap()
        self._flush()

    def _flush(self) -> None:
        if self._outgoing.pending:
            self._below([self._outgoing.read()])


def common_name(certificate: Mapping[str, Any]) -> str:
    """The certificate's common name, or an empty string unless it has exactly one."""
    names = [value for part in certificate["subject"] for key, value in part if key == "commonName"]
    return names[0] if len(names) == 1 else ""


def explain_tls(error: ssl.SSLError) -> str:
    reason = (error.reason or "").lower().replace("_", " ")
    return getattr(error, "verify_message", None) or reason or "not PEM"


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


def replace_identity(context: ssl.SSLContext, cert_file: Path, key_file: Path | None) -> None:
    """The files are tried on another context first, as a failed load would leave this one half changed."""
    for one in ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), context:
        _load_identity(one, cert_file, key_file)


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
