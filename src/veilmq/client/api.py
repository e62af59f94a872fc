"""Calls the admin API."""

import json
from collections.abc import Callable
from contextlib import closing
from typing import Any
from urllib.parse import unquote, urlencode, urlsplit

from veilmq.errors import Refused, SettingsError, Unreachable

TIMEOUT = 600
"""An erasure may have to rewrite the files."""


class Api:
    def __init__(self, url: str, token: str, warn: Callable[[str], object], timeout: float = TIMEOUT) -> None:
        self._url = urlsplit(url)
        if self._url.scheme not in ("http", "https") or self._url.username is not None:
            raise SettingsError(
                "write the URL as http://HOST:PORT, or with https, and with no password in it"
            )
        self._headers = {"Authorization": f"Bearer {token.strip()}", "Content-Type": "application/json"}
        self._warn = warn
        self._timeout = timeout

    def call(self, method: str, path: str, body: object = None, /, **query: str | None) -> Any:
        # Not urllib, which would send the token to a proxy that the environment names.
        from http.client import HTTPConnection, HTTPException, HTTPSConnection

        given = {name: value for name, value in query.items() if value is not None}
        route = path if path.startswith("/") else f"/v1/{path}"  # The authority's routes are Arrowhead's.
        target = f"{self._url.path.rstrip('/')}{route}?{urlencode(given, errors='replace')}"
        kind = HTTPSConnection if self._url.scheme == "https" else HTTPConnection
        try:
            with closing(kind(self._url.netloc, timeout=self._timeout)) as connection:
                connection.request(method, target, None if body is None else json.dumps(body), self._headers)
                response = connection.getresponse()
                content = response.read()
            answer = json.loads(content) if content else None
        except (OSError, HTTPException, ValueError) as error:
            raise Unreachable(
                f"the server at {self._url.geturl()} did not answer ({error}): see its log"
            ) from None
        if response.status >= 400:
            raise Refused((answer.get("error") or answer["errorMessage"]) if answer else response.reason)
        for warning in response.headers.get_all("Veilmq-Warning", []):
            self._warn(unquote(warning))
        return answer
