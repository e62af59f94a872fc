"""Calls the admin API of the server that runs on a data folder."""

import json
import sys
from contextlib import closing
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlencode, urlsplit

from veilmq.cli.common import data_folder, visible
from veilmq.errors import Refused, Unreachable

TIMEOUT = 60


def call(data: Path | None, method: str, path: str, body: object = None, **query: str | None) -> Any:
    # Not urllib, which would send the token to a proxy that the environment names.
    from http.client import HTTPConnection, HTTPException

    folder = data_folder(data)
    address = folder.running_server().http
    headers = {"Authorization": f"Bearer {folder.token()}", "Content-Type": "application/json"}
    given = {name: value for name, value in query.items() if value is not None}
    route = path if path.startswith("/") else f"/v1/{path}"  # The authority's routes are Arrowhead's.
    target = f"{route}?{urlencode(given, errors='replace')}"
    try:
        with closing(HTTPConnection(urlsplit(address).netloc, timeout=TIMEOUT)) as connection:
            connection.request(method, target, None if body is None else json.dumps(body), headers)
            response = connection.getresponse()
            content = response.read()
        answer = json.loads(content) if content else None
    except (OSError, HTTPException, ValueError) as error:
        raise Unreachable(f"the server at {address} did not answer ({error}): see its log") from None
    if response.status >= 400:
        raise Refused((answer.get("error") or answer["errorMessage"]) if answer else response.reason)
    for warning in response.headers.get_all("Veilmq-Warning", []):
        print(visible(f"Warning: {unquote(warning)}"), file=sys.stderr)
    return answer
