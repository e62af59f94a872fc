"""Calls to an authority that runs elsewhere."""

import asyncio
import json
import ssl
from base64 import b64encode
from concurrent.futures import Future
from threading import Thread
from urllib.parse import urlencode

from veilmq.errors import Refused, quoted
from veilmq.fetching import Answer, fetch

MAX_ANSWER = 64 << 20


class RemoteAuthority:
    def __init__(self, url: str, system: str, password: str | None, tls: ssl.SSLContext) -> None:
        """Without a password, the certificate in `tls` is the login."""
        self.url = url.rstrip("/")
        self._tls = tls
        self._headers = {"Content-Type": "application/json"}
        if password is not None:
            self._headers["Authorization"] = "Basic " + b64encode(f"{system}:{password}".encode()).decode()

    async def call(self, method: str, path: str, body: object = None, **query: object) -> bytes:
        url = self.url + path + (f"?{urlencode(query)}" if query else "")
        content = None if body is None else json.dumps(body).encode()
        outcome: Future[Answer] = Future()
        outcome.set_running_or_notify_cancel()

        def ask() -> None:
            try:
                outcome.set_result(
                    fetch(url, self._tls, MAX_ANSWER, method=method, body=content, headers=self._headers)
                )
            except Exception as error:
                outcome.set_exception(error)

        # Not the loop's own threads, which a shutdown would wait for in the middle of a long poll.
        Thread(target=ask, name="veilmq-authority", daemon=True).start()
        status, answer = await asyncio.wrap_future(outcome)
        if status // 100 != 2:
            raise Refused(f"{path} answered with status {status}: {_complaint(answer)}")
        return answer


def _complaint(answer: bytes) -> str:
    try:
        return quoted(str(json.loads(answer)["errorMessage"]), 300)
    except (ValueError, KeyError, TypeError):
        return "is this the URL of a veilmq authority?"
