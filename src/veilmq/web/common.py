"""What the routes share."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any
from urllib.parse import quote

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import StreamingResponse
from fastapi.routing import APIRoute
from msgspec import DecodeError, json
from pydantic import BaseModel, ConfigDict

from veilmq.audit.store import AuditedStore
from veilmq.errors import NotFound, Refusal
from veilmq.identity.service import Identity
from veilmq.limits import Limits
from veilmq.mqtt.codes import Reason
from veilmq.policy.changes import PolicyChange
from veilmq.policy.engine import Policy
from veilmq.policy.wire.syntax import Syntax

ITEMS_IN_A_PIECE = 1000

_STATUS: dict[int, int] = {Reason.UNSPECIFIED_ERROR: 503, Reason.QUOTA_EXCEEDED: 409}


@dataclass(frozen=True, slots=True)
class Backend:
    """Routes run on the server's own loop, so they see these as they are."""

    policy: Policy
    limits: Limits
    syntax: Syntax
    identity: Identity
    confirm: Callable[[PolicyChange], Awaitable[None]]
    """Returns once the change is on disk and in force."""
    records: AuditedStore
    examine: Callable[[], list[dict[str, str]]]
    """Probes the upstream. It blocks."""


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", hide_input_in_errors=True)


def status_of(refusal: Refusal) -> int:
    return 404 if isinstance(refusal, NotFound) else _STATUS.get(refusal.code, 400)


def quiet_app(title: str, *, described: bool = True) -> FastAPI:
    # FastAPI's docs pages load from a CDN, and its telemetry would record URLs, which hold topics.
    return FastAPI(
        title=title,
        version="1",
        openapi_url="/openapi.json" if described else None,
        docs_url=None,
        redoc_url=None,
        telemetry={"tracing": False, "metrics": False, "logs": False, "auto_configure": False},
    )


def describe_problems(error: RequestValidationError) -> str:
    return "; ".join(f"{'.'.join(map(str, one['loc']))!a}: {one['msg']}" for one in error.errors()[:10])


def warn(response: Response, text: str) -> None:
    """For what was done as asked, but may not be what was meant."""
    response.headers.append("Veilmq-Warning", quote(text[:1000], errors="replace", safe=" ',:/?#+`"))


def warn_of_purposes(response: Response, policy: Policy, purposes: Iterable[str]) -> None:
    catalog = policy.subjects.catalog
    for purpose in list(filter(catalog.lacks, purposes))[:10]:
        if doubt := catalog.doubt(purpose):
            warn(response, doubt)


class _LargeRequest(Request):
    async def json(self) -> Any:
        try:
            return json.decode(await self.body())
        except DecodeError:  # FastAPI knows how to report the standard library's error.
            return await super().json()


class LargeBodyRoute(APIRoute):
    """The standard library's JSON decoder would hold up the loop too long for an import."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle = super().get_route_handler()

        async def handle_large(request: Request) -> Response:
            return await handle(_LargeRequest(request.scope, request.receive))

        return handle_large


async def json_off_the_loop(items: Iterable[object]) -> Response:
    """For a list that may be long. `items` is iterated on another thread."""
    return _in_pieces(await asyncio.to_thread(_json_array, items))


async def json_object_off_the_loop(**lists: Iterable[object]) -> Response:
    """The same for an object whose members are such lists."""
    pieces = [b"{"]
    for place, (name, items) in enumerate(lists.items()):
        pieces.append(b"%b%b:" % (b"," if place else b"", json.encode(name)))
        pieces += await asyncio.to_thread(_json_array, items)
    return _in_pieces([*pieces, b"}"])


def _json_array(items: Iterable[object]) -> list[bytes]:
    rest, pieces = iter(items), [b"["]
    while some := list(islice(rest, ITEMS_IN_A_PIECE)):
        pieces.append((b"," if len(pieces) > 1 else b"") + b",".join(map(json.encode, some)))
    return [*pieces, b"]"]


def _in_pieces(pieces: list[bytes]) -> Response:
    """Joining them, and handing the whole to the socket, would each copy it all in one call."""

    async def each() -> AsyncIterator[bytes]:
        for piece in pieces:
            yield piece
            await asyncio.sleep(0)

    length = {"Content-Length": str(sum(map(len, pieces)))}
    return StreamingResponse(each(), headers=length, media_type="application/json")
