"""Posts JSON to one URL. It follows no redirect and uses no proxy, so credentials go nowhere else."""

import json
import ssl
import time
from collections.abc import Mapping
from contextlib import closing
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from urllib.parse import urlsplit

from veilmq.address import is_loopback
from veilmq.errors import SettingsError, Unreachable

MAX_ANSWER_SIZE = 4 << 20


class Endpoint:
    def __init__(self, url: str, tls: ssl.SSLContext | None, timeout: float) -> None:
        """A bad URL is never repeated in an error, since it may hold a password."""
        try:
            parts = urlsplit(url)
            port = parts.port
        except ValueError:
            raise SettingsError("the URL has a bad host or port") from None
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.username is not None:
            raise SettingsError("write the URL as https://HOST:PORT, with no user or password in it")
        if parts.query or parts.fragment:
            raise SettingsError("write the URL as https://HOST:PORT, with no query in it")
        if parts.scheme == "http" and not is_loopback(parts.hostname):
            raise SettingsError("over plain http anyone on the way could read the credentials: use https")
        if parts.scheme == "http" and tls:
            raise SettingsError("a TLS context was given, but the URL is not encrypted: use https")
        self.url = url
        self._tls = (tls or ssl.create_default_context()) if parts.scheme == "https" else None
        self._place = parts.hostname, port or (443 if self._tls else 80)
        self._path = parts.path
        self._timeout = timeout

    def post(self, body: object, headers: Mapping[str, str]) -> tuple[int, bytes]:
        deadline, content = time.monotonic() + self._timeout, bytearray()
        headers = {"Content-Type": "application/json", "Accept": "application/json", **headers}
        try:
            with closing(self._connection()) as connection:
                connection.request("POST", self._path, json.dumps(body), headers)
                with connection.getresponse() as response:
                    while chunk := response.read1(1 << 16):
                        content += chunk
                        if len(content) > MAX_ANSWER_SIZE:
                            raise Unreachable(f"{self.url} answered with more than {MAX_ANSWER_SIZE} bytes")
                        if time.monotonic() > deadline:
                            raise TimeoutError("timed out")
                    return response.status, bytes(content)
        except OSError as error:
            raise Unreachable(f"{self.url} did not answer: {error.strerror or error}") from None
        except (HTTPException, ValueError):
            raise Unreachable(f"{self.url} did not answer in HTTP: check the URL") from None

    def _connection(self) -> HTTPConnection:
        if self._tls:
            return HTTPSConnection(*self._place, timeout=self._timeout, context=self._tls)
        return HTTPConnection(*self._place, timeout=self._timeout)
