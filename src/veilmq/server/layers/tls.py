"""TLS in memory. Unlike asyncio's, it can follow a PROXY header, and adds no buffer behind the decision."""

import ssl
from contextlib import suppress

from veilmq.server.layers import Broken, Send


class TlsLayer:
    def __init__(self, below: Send, context: ssl.SSLContext) -> None:
        self.ended = False
        self._below = below
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=True)

    def receive(self, data: bytes) -> bytes:
        self._incoming.write(data)
        chunks = []
        try:
            while chunk := self._tls.read(1 << 14):
                chunks.append(chunk)
            self.ended = True
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError as error:
            raise Broken(f"TLS failed: {explain_tls(error)}") from None
        finally:
            self._flush()
        return b"".join(chunks)

    def send(self, pieces: list[bytes]) -> None:
        with suppress(ssl.SSLError):  # The connection has broken, and is being closed.
            self._tls.write(b"".join(pieces))
        self._flush()

    def close(self) -> None:
        with suppress(ssl.SSLError):
            self._tls.unwrap()
        self._flush()

    def _flush(self) -> None:
        if self._outgoing.pending:
            self._below([self._outgoing.read()])


def explain_tls(error: ssl.SSLError) -> str:
    return getattr(error, "verify_message", None) or (error.reason or "not PEM").lower().replace("_", " ")
