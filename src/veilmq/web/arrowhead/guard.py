"""Authenticates requests to the authority.

A refusal is always 401, as Arrowhead's clients do not know 403.
"""

import re

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from veilmq.arrowhead.registry import Caller, forbidden
from veilmq.errors import Refusal
from veilmq.policy.access.principals import Principal
from veilmq.store.committer import caller
from veilmq.web.arrowhead import replies
from veilmq.web.callers import Callers
from veilmq.web.middleware import TRY_LATER, check_body
from veilmq.web.permissions import ANYONE, audience_of, objection

CORE_SYSTEMS = ("serviceregistry", "authorization", "orchestrator")
CERTIFIED_NAME = "veilmq.certified_name"

_ARROWHEAD_NAME = re.compile(r"([^.]+)\.([^.]+\.[^.]+)\.arrowhead\.eu")


def current_caller() -> Caller:
    if principal := caller.get():
        return Caller(principal.name, principal.admin)
    raise forbidden("this route needs a login")


class ArrowheadGuard:
    def __init__(self, app: ASGIApp, callers: Callers, cloud: str | None) -> None:
        self._app = app
        self._callers = callers
        self._cloud = cloud

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers, path = Headers(scope=scope), scope["path"]
        caller.set(None)
        try:
            if audience_of(scope["method"], path) is not ANYONE:
                caller.set(await self._admit(scope, headers))
            rejection = check_body(path, headers)
        except Refusal as refusal:
            rejection = TRY_LATER.get(refusal.code, 401), refusal.text
        await (replies.error(*rejection, path) if rejection else self._app)(scope, receive, send)

    async def _admit(self, scope: Scope, headers: Headers) -> Principal:
        if "authorization" in headers:
            address = (scope.get("client") or [""])[0]
            principal = await self._callers.identify(headers["authorization"], address)
        elif (certified := scope.get(CERTIFIED_NAME)) is not None:
            principal = self._callers.certified(certified, self._system_in(certified))
        else:
            raise forbidden("log in with a password (Basic), a login token (Bearer) or a client certificate")
        if not all(grant.as_user for grant in principal.grants.values()):
            raise forbidden(
                "a token with rights of its own gets no others: use a plain `veilmq token issue USER`"
            )
        if text := objection(principal, scope["method"], scope["path"]):
            raise forbidden(text)
        return principal

    def _system_in(self, common_name: str) -> str | None:
        found = _ARROWHEAD_NAME.fullmatch(common_name)
        return found[1] if found and self._cloud in (None, found[2]) else None
