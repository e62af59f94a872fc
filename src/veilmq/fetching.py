"""HTTP requests to a URL from the configuration. They block, so they belong on a thread."""

import ssl
import time
from collections.abc import Mapping
from http.client import HTTPException
from typing import NamedTuple
from urllib import request
from urllib.parse import urlsplit

from veilmq.address import is_loopback
from veilmq.errors import SettingsError, Unreachable

TIMEOUT = 5


class Answer(NamedTuple):
    status: int
    body: bytes


def check_url(url: str) -> str:
    """The URL is never repeated in an error, since it may hold a password."""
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
    """Follows no redirect, so nothing but the configuration chooses where an answer comes from."""
    opener = request.OpenerDirector()
    opener.add_handler(request.HTTPHandler())
    opener.add_handler(request.HTTPSHandler(context=tls))
    if not is_loopback(urlsplit(check_url(url)).hostname or ""):
        opener.add_handler(request.ProxyHandler())
    asked = request.Request(url, body, {"Accept": "application/json", **(headers or {})}, method=method)
    deadline, content = time.monotonic() + 2 * timeout, bytearray()
    try:
        with opener.open(asked, timeout=timeout) as response:
            while chunk := response.read1(1 << 16):
                content += chunk
                if len(content) > max_size:
                    raise Unreachable(f"{url} answered with more than {max_size} bytes")
                if time.monotonic() > deadline:
                    raise TimeoutError("timed out")
            return Answer(response.status, bytes(content))
    except (OSError, HTTPException, ValueError) as error:
        raise Unreachable(f"{url} did not answer: {getattr(error, 'reason', None) or error}") from None
