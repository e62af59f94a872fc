"""Middleware that checks a request's host name, the gateway's readiness and the caller's login."""

import socket
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from ipaddress import ip_address
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from veilmq.errors import Refusal
from veilmq.gate.lease import LAPSED, Lease
from veilmq.mqtt.codes import Reason
from veilmq.pacing import trim_heap_soon
from veilmq.store.committer import caller
from veilmq.web.callers import Callers

PUBLIC_PATHS = {"/healthz", "/readyz"}
CONFIRM_PATH = "/v1/erasures/confirm"
"""The token in its body is the credential, so it needs no login."""


_FOREIGN = "this server does not go by that host name: add it to http_names, or use an address"


def only_for_hosts(names: Iterable[str], app: ASGIApp) -> ASGIApp:
    """Refuse requests for unknown host names, which guards against DNS rebinding."""
    known = {name.lower().rstrip(".") for name in ("localhost", socket.gethostname(), *names)}

    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        is_ours = scope["path"] in PUBLIC_PATHS or _is_among(Headers(scope=scope).get("host", ""), known)
        await (app if is_ours else error_response(400, _FOREIGN))(scope, receive, send)

    return serve


def _is_among(host: str, known: set[str]) -> bool:
    try:
        name = (urlsplit(f"//{host}").hostname or "").rstrip(".")
        return "@" not in host and (name in known or bool(ip_address(name)))
    except ValueError:
        return False


OUT_OF_TOUCH = "out of touch"
_ALWAYS_ANSWERED = {*PUBLIC_PATHS, "/metrics", "/v1/status"}


@dataclass(slots=True)
class Readiness:
    lease: Lease | None = None
    draining: bool = False
    checks: list[Callable[[], list[str]]] = field(default_factory=list)

    def problems(self) -> list[str]:
        """List the problems of a server that is degraded but still running."""
        return [problem for check in self.checks for problem in check()]

    @property
    def is_stale(self) -> bool:
        return self.lease is not None and not self.lease.holds()

    @property
    def state(self) -> str:
        if self.draining:
            return "draining"
        return OUT_OF_TOUCH if self.is_stale else "ready"


def unless_stale(app: ASGIApp, readiness: Readiness) -> ASGIApp:
    """Answer 503 while the gateway has no lease, since its rules may be out of date."""

    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        refused = readiness.is_stale and scope["path"] not in _ALWAYS_ANSWERED
        await (error_response(503, LAPSED) if refused else app)(scope, receive, send)

    return serve


MAX_BODY = 1 << 20
MAX_IMPORT_BODY = 256 << 20

TRY_LATER: dict[int, int] = {Reason.CONNECTION_RATE_EXCEEDED: 429, Reason.SERVER_BUSY: 503}

Rejection = tuple[int, str]
"""An HTTP status, and the reason."""


def error_response(status: int, text: str) -> JSONResponse:
    # Basic is not offered: a browser would remember it, and send it along with any page's request.
    return JSONResponse({"error": text}, status, {"WWW-Authenticate": "Bearer"} if status == 401 else None)


class AdminGuard:
    def __init__(self, app: ASGIApp, callers: Callers) -> None:
        self._app = app
        self._callers = callers

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        rejection = await self._admit(scope, headers) or check_body(scope["path"], headers)
        await (error_response(*rejection) if rejection else self._app)(scope, receive, send)
        if not rejection and int(headers.get("content-length", 0)) > MAX_BODY:
            trim_heap_soon()

    async def _admit(self, scope: Scope, headers: Headers) -> Rejection | None:
        caller.set(None)
        if scope["path"] in PUBLIC_PATHS or scope["path"] == CONFIRM_PATH:
            return None
        address = (scope.get("client") or [""])[0]
        try:
            principal = await self._callers.identify(headers.get("authorization", ""), address)
        except Refusal as refusal:
            return TRY_LATER.get(refusal.code, 401), refusal.text
        caller.set(principal)
        return None if principal.admin else (403, f"{principal.name} is not an admin")


def check_body(path: str, headers: Headers) -> Rejection | None:
    length = int(headers.get("content-length", 0))
    limit = (
        MAX_IMPORT_BODY if path.startswith("/v1/") and path.endswith(("/import", "/explain")) else MAX_BODY
    )
    if "transfer-encoding" in headers:
        return 411, "send the body with a Content-Length"
    if length > limit:
        return 413, f"a body may have at most {limit} bytes"
    if length and "json" not in headers.get("content-type", ""):
        return 415, "send JSON, with the header `Content-Type: application/json`"
    return None
