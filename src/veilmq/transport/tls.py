"""TLS in memory. Unlike asyncio's, it can follow a PROXY header, and adds no buffer behind the decision."""

import ssl
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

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
