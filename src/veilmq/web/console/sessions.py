"""The console's login links and sessions. They are kept in the store, so they work on every gateway."""

import secrets
from base64 import urlsafe_b64decode, urlsafe_b64encode
from functools import partial

from veilmq.audit.store import AuditedStore
from veilmq.errors import Refusal
from veilmq.policy.access.principals import Principal
from veilmq.store.tables import login_tokens
from veilmq.timekeeping import TOLERANCE
from veilmq.web.callers import Callers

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
        _, proof = self._callers.admin_named(principal.name)
        name = urlsafe_b64encode(principal.name.encode()).decode().rstrip("=")
        token = f"{secrets.token_urlsafe(24)}.{name}"
        await self._store.write(
            lambda one: login_tokens.add(one, f"{kind} {token} {proof}", self._callers.time_of_day(), seconds)
        )
        return token

    async def _check(self, kind: str, token: str, *, once: bool) -> Principal | None:
        try:
            name = urlsafe_b64decode(token.partition(".")[2] + "==").decode()
            principal, proof = self._callers.admin_named(name)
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
