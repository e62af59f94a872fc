"""A gateway as the provider of an outside authority: it registers there, and follows its revocations."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Sequence

from msgspec import DecodeError, Struct, json

from veilmq import fetching
from veilmq.arrowhead.remote import RemoteAuthority
from veilmq.arrowhead.revocations import FORMAT_VERSION, Bulletin
from veilmq.arrowhead.services import CONFIGURED
from veilmq.errors import Refusal, VeilmqError, quoted
from veilmq.identity.claims import by_holder, by_rule
from veilmq.identity.service import Identity
from veilmq.identity.users import Confirm
from veilmq.policy.access.accounts import Issuer
from veilmq.policy.access.directory import RevokeTokens
from veilmq.policy.access.service_registry import LONGEST_LIFETIME, Entry, System

POLL_SECONDS = fetching.TIMEOUT - 2
QUIET_SECONDS = 1
"""The least time between two polls with no news, since a busy authority answers at once."""
REGISTER_SECONDS = 300
RETRY_SECONDS = 0.25, 5
START_SECONDS = 5

log = logging.getLogger("veilmq")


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
        """Gives both jobs one try first, so that what was revoked while the gateway was down stays out."""
        # Apart, so that a refused registration never keeps a revocation away.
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
        """The job says how long to pause after it."""
        (shortest, longest), trouble, pause = RETRY_SECONDS, "", 0.0
        while True:
            try:
                pause = await job()
                if trouble:
                    log.info("can %s %s again", what, self._remote.url)
                trouble = ""
            except Exception as error:  # Whatever it is, giving up would leave tokens unrevoked.
                pause = min(2 * pause, longest) if trouble else shortest
                if trouble != repr(error):
                    is_foreseen = isinstance(error, VeilmqError | Refusal | DecodeError)
                    text = "cannot %s %s, and will keep trying: %s"
                    log.warning(text, what, self._remote.url, error, exc_info=not is_foreseen)
                trouble = repr(error)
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
        bulletin, name = json.decode(answer, type=Bulletin), self._issuer.name
        if bulletin.version != FORMAT_VERSION:
            raise VeilmqError(f"its feed has version {bulletin.version}: upgrade veilmq")
        if bulletin.issuer != name:
            raise VeilmqError(f"it signs as {quoted(bulletin.issuer)}: set outside_authority.issuer to that")
        # Revocations before keys, or a new key would let its revoked tokens in for a moment.
        news = set(bulletin.revoked) - self._identity.directory.revoked_by(name)
        now = self._identity.time_of_day()
        await asyncio.gather(
            *(self._confirm(RevokeTokens(name, one, _needed_until(one, now))) for one in news)
        )
        await self._identity.issuers.put(self._issuer, json.encode({"keys": bulletin.keys}).decode())
        self._seen = bulletin.tag
        return 0

    async def _register(self) -> float:
        name, address, port = self._provider.name, self._provider.address, self._provider.port
        query = {"providerNameRequirement": name, "metadataRequirements": CONFIGURED}
        listing = json.decode(await self._remote.call("POST", "/serviceregistry/query", query), type=_Listing)
        listed = {one.service_definition.service_definition for one in listing.service_query_data}
        for service in listed - {entry.service for entry in self._entries}:
            await self._remote.call(
                "DELETE",
                "/serviceregistry/unregister",
                service_definition=service,
                system_name=name,
                port=port,
            )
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
    """Only orchestrated tokens have a rule and a holder. Any other may last for years."""
    return now + LONGEST_LIFETIME if revoked.startswith((by_rule(""), by_holder(""))) else None
