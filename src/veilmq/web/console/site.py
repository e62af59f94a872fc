"""What the pages share."""

from dataclasses import dataclass

from veilmq.consent.service import Privacy
from veilmq.policy.principals import Principal
from veilmq.web.callers import Callers
from veilmq.web.common import Backend
from veilmq.web.console.receipts import Receipts
from veilmq.web.console.sessions import Sessions
from veilmq.web.overview import BrokerSessions, Fences, Overview

CONSOLE, LOGIN, OWN_PAGE = "/console", "/login", "/my"


@dataclass(frozen=True, slots=True)
class Site:
    backend: Backend
    privacy: Privacy
    callers: Callers
    sessions: Sessions
    receipts: Receipts
    overview: Overview
    broker_sessions: BrokerSessions
    fences: Fences
    url: str
    map_tiles: str | None
    map_credit: str

    async def login_link(self, principal: Principal) -> str:
        return f"{self.url}{LOGIN}?code={await self.sessions.new_code(principal)}"

    async def subject_link(self, subject: str, lifetime: float, by: str) -> tuple[str, float]:
        token, ends = await self.privacy.links.issue(subject, lifetime, by)
        return f"{self.url}{OWN_PAGE}/{token}", ends
