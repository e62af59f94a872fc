"""The services that the console's pages share, with its login links and sessions."""

import asyncio
import secrets
from base64 import urlsafe_b64decode, urlsafe_b64encode
from collections.abc import Awaitable
from dataclasses import dataclass
from functools import partial
from ipaddress import ip_address
from urllib.parse import urlsplit

from veilmq.admin.erasure.eraser import Eraser, Receipt
from veilmq.admin.services import AdminServices
from veilmq.admin.sessions import SessionAdmin
from veilmq.audit.service import AuditedStore
from veilmq.config.page_text import Translations
from veilmq.errors import Refusal
from veilmq.policy.access.principals import Principal
from veilmq.store.tables import login_tokens
from veilmq.timekeeping import TOLERANCE
from veilmq.web.callers import Callers
from veilmq.web.common import Backend
from veilmq.web.fence_client import FenceClient
from veilmq.web.overview import GatewayOverview

LINK_SECONDS = 15 * 60
SESSION_SECONDS = 12 * 3600


class ConsoleSessions:
    def __init__(self, store: AuditedStore, callers: Callers) -> None:
        self._store = store
        self._callers = callers

    async def new_code(self, principal: Principal) -> str:
        """Return the code for a link that logs in once."""
        return await self._issue("link", principal, LINK_SECONDS)

    async def redeem(self, code: str) -> Principal | None:
        return await self._check("link", code, once=True)

    async def open(self, principal: Principal) -> str:
        """Start a session, and return its cookie's value."""
        return await self._issue("session", principal, SESSION_SECONDS)

    async def holder(self, cookie: str) -> Principal | None:
        return await self._check("session", cookie, once=False)

    async def close(self, cookie: str) -> None:
        await self._check("session", cookie, once=True)

    async def _issue(self, kind: str, principal: Principal, seconds: float) -> str:
        _, proof = self._callers.console_user(principal.name)
        name = urlsafe_b64encode(principal.name.encode()).decode().rstrip("=")
        token = f"{secrets.token_urlsafe(24)}.{name}"
        await self._store.write(
            lambda one: login_tokens.add(one, f"{kind} {token} {proof}", self._callers.time_of_day(), seconds)
        )
        return token

    async def _check(self, kind: str, token: str, *, once: bool) -> Principal | None:
        try:
            name = urlsafe_b64decode(token.partition(".")[2] + "==").decode()
            principal, proof = self._callers.console_user(name)
        except (ValueError, Refusal):
            return None
        text = f"{kind} {token} {proof}"
        until = await self._store.read(partial(login_tokens.until, text=text))
        if until and once:  # Reading first means that a wrong guess costs no write.
            until = await self._store.write(partial(login_tokens.use_up, text=text))
        # A token that was issued while the clock was ahead must not outlast its lifetime.
        left = until - self._callers.time_of_day()
        lifetime = LINK_SECONDS if kind == "link" else SESSION_SECONDS
        return principal if 0 < left <= lifetime + TOLERANCE else None


KEPT_SECONDS = 300


class SubjectErasures:
    """Runs the erasures that subjects ask for, and keeps each receipt a while for a reload of the page."""

    def __init__(self, eraser: Eraser) -> None:
        self._eraser = eraser
        self._by_token: dict[str, asyncio.Task[Receipt]] = {}

    def of(self, token: str) -> Awaitable[Receipt] | None:
        return asyncio.shield(self._by_token[token]) if token in self._by_token else None

    async def erase(self, token: str, subject: str) -> Receipt:
        if token not in self._by_token:
            self._by_token[token] = asyncio.create_task(self._erase(token, subject))
        return await asyncio.shield(self._by_token[token])

    async def _erase(self, token: str, subject: str) -> Receipt:
        try:
            receipt = await self._eraser.erase(subject, keep_rules=False, dry_run=False, by_subject=True)
        except BaseException:
            del self._by_token[token]
            raise
        asyncio.get_running_loop().call_later(KEPT_SECONDS, self._by_token.pop, token)
        return receipt


CONSOLE, LOGIN, OWN_PAGE = "/console", "/login", "/my"


@dataclass(frozen=True, slots=True)
class Site:
    backend: Backend
    admin: AdminServices
    callers: Callers
    sessions: ConsoleSessions
    erasures: SubjectErasures
    overview: GatewayOverview
    broker_sessions: SessionAdmin
    fences: FenceClient
    url: str
    map_tiles: str | None
    map_credit: str
    mqtt_url: str
    translations: Translations

    @property
    def link_warnings(self) -> list[str]:
        """A warning if links start with an address that means another machine to whoever gets them."""
        host = urlsplit(self.url).hostname or ""
        try:
            is_local = ip_address(host).is_loopback or ip_address(host).is_unspecified
        except ValueError:
            is_local = host.rstrip(".").rpartition(".")[2] == "localhost"
        advice = "set `http_url` to the address at which subjects reach this server"
        return [f"the link starts with {self.url}, so a phone cannot open it: {advice}"] if is_local else []

    async def login_link(self, principal: Principal) -> str:
        return f"{self.url}{LOGIN}?code={await self.sessions.new_code(principal)}"

    async def subject_link(self, subject: str, lifetime: float, by: str) -> tuple[str, float]:
        token, ends = await self.admin.links.issue(subject, lifetime, by)
        return f"{self.url}{OWN_PAGE}/{token}", ends
