"""The services that the console's pages share."""

import asyncio
from collections.abc import Awaitable
from dataclasses import dataclass

from veilmq.admin.erasure.eraser import Eraser, Receipt
from veilmq.admin.services import AdminServices
from veilmq.admin.sessions import SessionAdmin
from veilmq.policy.access.principals import Principal
from veilmq.web.callers import Callers
from veilmq.web.common import Backend
from veilmq.web.console.sessions import ConsoleSessions
from veilmq.web.fence_client import FenceClient
from veilmq.web.overview import GatewayOverview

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

    async def login_link(self, principal: Principal) -> str:
        return f"{self.url}{LOGIN}?code={await self.sessions.new_code(principal)}"

    async def subject_link(self, subject: str, lifetime: float, by: str) -> tuple[str, float]:
        token, ends = await self.admin.links.issue(subject, lifetime, by)
        return f"{self.url}{OWN_PAGE}/{token}", ends
