"""The routes that store and return the last result of `veilmq discover`."""

from typing import Any, Literal

from fastapi import APIRouter
from msgspec import ValidationError, convert, json, to_builtins
from pydantic import Field
from sqlalchemy import Connection

from veilmq.audit.chain import Draft
from veilmq.dates import format_time
from veilmq.discovery.result import MAX_STORED_SIZE, VERSION, Group, StoredResult
from veilmq.errors import NotFound, quoted, refused
from veilmq.store.tables import discovery
from veilmq.web.callers import caller_name
from veilmq.web.common import Backend, Body


class DiscoveryBody(Body):
    source: Literal["gateway", "broker"]
    seconds: int = Field(ge=0, le=1 << 32)
    groups: list[dict[str, Any]]
    omitted: int = Field(default=0, ge=0, le=1 << 32)


async def stored_result(backend: Backend) -> dict[str, Any] | None:
    stored = await backend.store.read(discovery.read)
    if stored and stored["version"] != VERSION:
        raise refused("a newer release has stored the result: run `veilmq discover` again")
    return stored


def routes(backend: Backend) -> APIRouter:
    router = APIRouter(prefix="/v1/discovery")

    @router.put("", status_code=204)
    async def put_discovery(body: DiscoveryBody) -> None:
        """Replace the last result of `veilmq discover`, with up to 256 KiB of groups as `--json` prints."""
        try:
            groups = convert(body.groups, tuple[Group, ...])
            size = len(json.encode(groups))
        except (ValidationError, UnicodeError) as error:
            raise refused(
                f"the groups are not as `veilmq discover --json` prints them: {quoted(str(error))}"
            ) from None
        if size > MAX_STORED_SIZE:
            raise refused(f"the groups may take at most {MAX_STORED_SIZE} bytes: leave some out")
        at = format_time(backend.policy.time_of_day())
        result = StoredResult(VERSION, at, body.source, body.seconds, groups, body.omitted)
        draft = Draft("discovery.stored", {"by": caller_name()})

        def store_and_audit(connection: Connection) -> None:
            discovery.write(connection, to_builtins(result))
            backend.store.note(connection, draft)

        await backend.store.write(store_and_audit)

    @router.get("")
    async def get_discovery() -> dict[str, Any]:
        """Return the last result of `veilmq discover`, with its time. An erasure deletes it."""
        stored = await stored_result(backend)
        if stored is None:
            raise NotFound("there is no result: run `veilmq discover`")
        return stored

    return router
