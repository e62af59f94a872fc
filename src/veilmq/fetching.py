"""Blocking HTTP requests. The server must run them on a thread."""

import ssl
import time
from collections.abc import Mapping
from http.client import HTTPException, HTTPResponse
from typing import NamedTuple
from urllib import request
from urllib.parse import urlsplit

from veilmq.address import is_loopback
from veilmq.errors import SettingsError, Unreachable

TIMEOUT = 5
FAILURES = OSError, HTTPException, ValueError


class Answer(NamedTuple):
    status: int
    body: bytes


def check_url(url: str) -> str:
    """Checks a configured URL. Errors never repeat it, since it may hold a password."""
    try:
        parts = urlsplit(url)
        _ = parts.port
    except ValueError:
        raise SettingsError("the URL has a bad host or port") from None
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.username is not None:
        raise SettingsError("write the URL as https://HOST/PATH, with no user or password in it")
    if parts.scheme == "http" and not is_loopback(parts.hostname):
        raise SettingsError("over plain http anyone on the way could listen, or answer: use https")
    return url


def send(
    asked: request.Request, timeout: float, tls: ssl.SSLContext | None, *, use_proxy: bool
) -> HTTPResponse:
    """Sends a request. It follows no redirect, so only the caller decides where the answer comes from."""
    opener = request.OpenerDirector()
    opener.add_handler(request.HTTPHandler())
    if asked.type == "https":
        opener.add_handler(request.HTTPSHandler(context=tls))
    if use_proxy:
        opener.add_handler(request.ProxyHandler())
    response: HTTPResponse = opener.open(asked, timeout=timeout)
    return response


def fetch(
    url: str,
    tls: ssl.SSLContext | None,
    max_size: int,
    *,
    method: str = "GET",
    body: bytes | None = None,
    headers: Mapping[str, str] | None = None,
    timeout: float = TIMEOUT,
) -> Answer:
    """Requests a configured URL, within `max_size` bytes and twice the timeout."""
    is_local = is_loopback(urlsplit(check_url(url)).hostname or "")
    asked = request.Request(url, body, {"Accept": "application/json", **(headers or {})}, method=method)
    deadline, content = time.monotonic() + 2 * timeout, bytearray()
    try:
        with send(asked, timeout, tls, use_proxy=not is_local) as response:
            while chunk := response.read1(1 << 16):
                content += chunk
                if len(content) > max_size:
                    raise Unreachable(f"{url} answered with more than {max_size} bytes")
                if time.monotonic() > deadline:
                    raise TimeoutError("timed out")
            return Answer(response.status, bytes(content))
    except FAILURES as error:
        raise Unreachable(f"{url} did not answer: {getattr(error, 'reason', None) or error}") from None
