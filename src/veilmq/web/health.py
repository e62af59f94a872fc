"""Tells a load balancer whether to send clients here, and answers nothing else under stale rules."""

from collections.abc import Callable
from dataclasses import dataclass, field

from starlette.types import ASGIApp, Receive, Scope, Send

from veilmq.gate.lease import LAPSED, Lease
from veilmq.web.guard import PUBLIC_PATHS, error_response

OUT_OF_TOUCH = "out of touch"
_ALWAYS_ANSWERED = {*PUBLIC_PATHS, "/metrics", "/v1/status"}


@dataclass(slots=True)
class Readiness:
    lease: Lease | None = None
    draining: bool = False
    checks: list[Callable[[], list[str]]] = field(default_factory=list)

    def problems(self) -> list[str]:
        """What is wrong with a server that still serves what it can."""
        return [problem for check in self.checks for problem in check()]

    @property
    def is_stale(self) -> bool:
        return self.lease is not None and not self.lease.holds()

    @property
    def state(self) -> str:
        return "draining" if self.draining else OUT_OF_TOUCH if self.is_stale else "ready"


def unless_stale(app: ASGIApp, readiness: Readiness) -> ASGIApp:
    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        refused = readiness.is_stale and scope["path"] not in _ALWAYS_ANSWERED
        await (error_response(503, LAPSED) if refused else app)(scope, receive, send)

    return serve
