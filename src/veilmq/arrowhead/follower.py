"""Registers a gateway's services with an outside authority, and polls it for keys and revocations."""

import asyncio
import json as stdlib_json
import logging
import ssl
import time
from base64 import b64encode
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Future
from threading import Thread
from urllib.parse import urlencode

from msgspec import DecodeError, Struct, json

from veilmq import fetching
from veilmq.arrowhead.revocations import FORMAT_VERSION, RevocationFeed
from veilmq.arrowhead.services import CONFIGURED
from veilmq.errors import Refusal, Refused, VeilmqError, quoted
from veilmq.fetching import Answer, fetch
from veilmq.identity.claims import by_holder, by_rule
from veilmq.identity.service import Identity
from veilmq.identity.users import Confirm
from veilmq.policy.access.accounts import Issuer
from veilmq.policy.access.directory import RevokeTokens
from veilmq.policy.access.service_registry import LONGEST_LIFETIME, Entry, System

MAX_ANSWER = 64 << 20

POLL_SECONDS = fetching.TIMEOUT - 2
QUIET_SECONDS = 1
"""The least time between two polls with no newly_revoked, since a busy authority answers at once."""
REGISTER_SECONDS = 300
RETRY_SECONDS = 0.25, 5
START_SECONDS = 5

log = logging.getLogger("veilmq")


class RemoteAuthority:
    def __init__(self, url: str, system: str, password: str | None, tls: ssl.SSLContext) -> None:
        """If there is no password, the client certificate in `tls` is the login."""
        self.url = url.rstrip("/")
        self._tls = tls
        self._headers = {"Content-Type": "application/json"}
        if password is not None:
            self._headers["Authorization"] = "Basic " + b64encode(f"{system}:{password}".encode()).decode()

    async def call(self, method: str, path: str, body: object = None, **query: object) -> bytes:
        url = self.url + path + (f"?{urlencode(query)}" if query else "")
        content = None if body is None else stdlib_json.dumps(body).encode()
        outcome: Future[Answer] = Future()
        outcome.set_running_or_notify_cancel()

        def ask() -> None:
            try:
                outcome.set_result(
                    fetch(url, self._tls, MAX_ANSWER, method=method, body=content, headers=self._headers)
                )
            except Exception as error:
                outcome.set_exception(error)

        # A daemon thread is used, as a shutdown would wait for the loop's executor during a long poll.
        Thread(target=ask, name="veilmq-authority", daemon=True).start()
        status, answer = await asyncio.wrap_future(outcome)
        if status // 100 != 2:
            raise Refused(f"{path} answered with status {status}: {_error_message(answer)}")
        return answer


def _error_message(answer: bytes) -> str:
    try:
        return quoted(str(stdlib_json.loads(answer)["errorMessage"]), 300)
    except (ValueError, KeyError, TypeError):
        return "is this the URL of a veilmq authority?"


class _Definition(Struct, rename="camel"):
    service_definition: str


class _Listed(Struct, rename="camel"):
    service_definition: _Definition


class _Listing(Struct, rename="camel"):
    service_query_data: list[_Listed]


class Follower:
    def __init__(
        self,
        remote: RemoteAuthority,
        issuer: Issuer,
        provider: System,
        entries: Sequence[Entry],
        identity: Identity,
        confirm: Confirm,
    ) -> None:
        self._remote = remote
        self._issuer = issuer
        self._provider = provider
        self._entries = entries
        self._identity = identity
        self._confirm = confirm
        self._seen = ""
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        """Start both jobs and wait for a first try, to learn what was revoked while the gateway was down."""
        # The jobs are separate, so that a refused registration never delays a revocation.
        jobs = {"follow the revocations of": self._catch_up, "register with": self._register}
        tried = [asyncio.get_running_loop().create_future() for _ in jobs]
        for (what, job), first_try in zip(jobs.items(), tried, strict=True):
            self._tasks.append(asyncio.create_task(self._repeat(what, job, first_try)))
        await asyncio.wait(tried, timeout=START_SECONDS)

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _repeat(
        self, what: str, job: Callable[[], Awaitable[float]], first_try: asyncio.Future[None]
    ) -> None:
        """Run a job forever, with backoff after errors. The job returns how long to pause."""
        shortest, longest = RETRY_SECONDS
        last_error, pause = "", 0.0
        while True:
            try:
                pause = await job()
                if last_error:
                    log.info("can %s %s again", what, self._remote.url)
                last_error = ""
            except Exception as error:  # Whatever it is, giving up would leave tokens unrevoked.
                pause = min(2 * pause, longest) if last_error else shortest
                if last_error != repr(error):
                    is_foreseen = isinstance(error, VeilmqError | Refusal | DecodeError)
                    text = "cannot %s %s, and will keep trying: %s"
                    log.warning(text, what, self._remote.url, error, exc_info=not is_foreseen)
                last_error = repr(error)
            if not first_try.done():
                first_try.set_result(None)
            await asyncio.sleep(pause)

    async def _catch_up(self) -> float:
        asked_at = time.monotonic()
        answer = await self._remote.call(
            "GET", "/authorization/revocations", seen=self._seen, wait=POLL_SECONDS
        )
        if not answer:
            return max(0, asked_at + QUIET_SECONDS - time.monotonic())
        feed, name = json.decode(answer, type=RevocationFeed), self._issuer.name
        if feed.version != FORMAT_VERSION:
            raise VeilmqError(f"its feed has version {feed.version}: upgrade veilmq")
        if feed.issuer != name:
            raise VeilmqError(f"it signs as {quoted(feed.issuer)}: set outside_authority.issuer to that")
        # Revocations before keys, or a new key would let its revoked tokens in for a moment.
        newly_revoked = set(feed.revoked) - self._identity.directory.revoked_by(name)
        now = self._identity.time_of_day()
        await asyncio.gather(
            *(self._confirm(RevokeTokens(name, one, _needed_until(one, now))) for one in newly_revoked)
        )
        await self._identity.issuers.put(self._issuer, json.encode({"keys": feed.keys}).decode())
        self._seen = feed.tag
        return 0

    async def _register(self) -> float:
        name, address, port = self._provider.name, self._provider.address, self._provider.port
        query = {"providerNameRequirement": name, "metadataRequirements": CONFIGURED}
        listing = json.decode(await self._remote.call("POST", "/serviceregistry/query", query), type=_Listing)
        listed = {one.service_definition.service_definition for one in listing.service_query_data}
        for service in listed - {entry.service for entry in self._entries}:
            which = {"service_definition": service, "system_name": name, "port": port}
            await self._remote.call("DELETE", "/serviceregistry/unregister", **which)
        for entry in self._entries:
            form = {
                "serviceDefinition": entry.service,
                "providerSystem": {"systemName": name, "address": address, "port": port},
                "serviceUri": entry.uri,
                "secure": entry.secure,
                "interfaces": entry.interfaces,
                "metadata": entry.metadata,
            }
            await self._remote.call("POST", "/serviceregistry/register", form)
        return REGISTER_SECONDS


def _needed_until(revoked: str, now: float) -> float | None:
    """Return when a revocation can be dropped, or None if its token may last for years."""
    return now + LONGEST_LIFETIME if revoked.startswith((by_rule(""), by_holder(""))) else None
