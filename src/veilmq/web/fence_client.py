"""The console's client of the geofence backend. It publishes fences over MQTT, and reads their table."""

import asyncio
import secrets
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from msgspec import json

from veilmq.errors import NotFound, Refusal, StoreError, VeilmqError, quoted, refused
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.packets import Connect
from veilmq.policy.access.rights import Rights
from veilmq.transport.connection import Connections
from veilmq.web.fence_audit import FenceAudit

if TYPE_CHECKING:
    from veilmq.geo.state import FenceChange, Snapshot

T = TypeVar("T")

PRINCIPAL = ":console"
TIMEOUT = 4.0
"""Seconds within which the backend must take a change. Half as long again is left for its commit."""


class FenceClient:
    """Its methods import `geo` lazily and on a thread, since that takes longer than the rest of start-up."""

    def __init__(self, connections: Connections, folder: Path, audit: FenceAudit) -> None:
        self._connections = connections
        self._path = folder / "geo.db"
        self._audit = audit
        self._changing = asyncio.Lock()

    def exist(self) -> bool:
        return self._path.exists()

    async def search(self, text: str, start: int, size: int) -> tuple[list[dict[str, Any]], int]:
        def read() -> tuple[list[dict[str, Any]], int]:
            from veilmq.geo import listing

            return listing.search(self._path, text, start, size)

        return await _on_thread(read)

    async def form_of(self, source: str, fence_id: str) -> dict[str, str]:
        def read() -> dict[str, str]:
            from veilmq.geo import editing, listing

            if not (fence := listing.snapshot_of(self._path, source, fence_id)):
                raise _missing(fence_id)
            return editing.form_of(fence)

        return await _on_thread(read)

    async def save(
        self, source: str, fence_id: str, form: Mapping[str, str], by: str, *, new: bool
    ) -> list[str]:
        """Add or edit a fence, and return any warnings. The same form again changes nothing."""

        def wanted(current: "Snapshot | None") -> "Snapshot":
            from veilmq.geo import editing

            if not (new or current):
                raise _missing(fence_id)
            fence = editing.edited(form, current)
            if current and fence != current:
                if new:
                    raise refused(
                        f"there is a fence {quoted(fence_id)} already: edit it, or choose another name"
                    )
                if fields := editing.clashes(form, current):
                    raise refused(
                        f"someone else has changed its {' and '.join(fields)}: open the fence again"
                    )
            return fence

        return await self._change(source, fence_id, wanted, by)

    async def remove(self, source: str, fence_id: str, shape: str, by: str) -> list[str]:
        """`shape` is the digest of the shape that the admin was asked about, so that a later fence stays."""

        def wanted(current: "Snapshot | None") -> None:
            from veilmq.geo import editing

            if current and editing.form_of(current)["was_region"] != shape:
                raise refused("the fence was not removed, as its shape has changed: open it again")

        return await self._change(source, fence_id, wanted, by)

    async def _change(
        self, source: str, fence_id: str, wanted: "Callable[[Snapshot | None], Snapshot | None]", by: str
    ) -> list[str]:
        def plan(ref: str) -> "FenceChange":
            from veilmq.geo import listing, state, wire

            before = listing.snapshot_of(self._path, source, wire.read_id(fence_id, "the name"))
            return state.FenceChange(source, fence_id, before, wanted(before), ref)

        async with self._changing:
            change = await _on_thread(partial(plan, self._audit.console_ref()))
            if change.before == change.after:
                return []
            from veilmq.geo.wire import FENCES

            self._connections.services.policy.directory.built_in[PRINCIPAL] = Rights(publish=(f"{FENCES}/#",))
            await _on_thread(partial(self._publish, change))
            if await self._audit.of_console(change, by):
                return []
            return ["The change is missing from the audit, which cannot be written: see the log."]

    def _publish(self, change: "FenceChange") -> None:
        """Wait until the backend has stored the change. It uses this data folder, and so this clock."""
        from veilmq.client.batch.connection import BatchConnection
        from veilmq.geo import editing, listing, wire

        source = change.source
        topic = f"{wire.FENCES}/{wire.read_id(source, 'the source')}" if source else wire.FENCES
        body = {"id": change.id, "ref": change.ref, **editing.message_for(change.after)}
        connect = Connect(f"veilmq-{secrets.token_hex(8)}")
        with closing(BatchConnection(partial(self._connections.dial, PRINCIPAL), connect)) as connection:
            give_up_at = time.monotonic() + TIMEOUT * 1.5
            if refusals := connection.publish(
                [(topic, json.encode(body | {"not_after": time.time() + TIMEOUT}))]
            ):
                raise refused(f"the fence was refused: {refusals[0]}")
        while listing.snapshot_of(self._path, source, change.id) != change.after:
            if time.monotonic() > give_up_at:
                raise refused(
                    "the backend has not stored the change, and will not make it later: "
                    f"is it running, has it room, and may it read {topic}?"
                )
            time.sleep(0.02)


def _missing(fence_id: str) -> NotFound:
    return NotFound(f"there is no fence {quoted(fence_id)}: it was removed, or has expired")


async def _on_thread(work: Callable[[], T]) -> T:
    try:
        return await asyncio.to_thread(work)
    except StoreError as error:
        raise Refusal(Reason.UNSPECIFIED_ERROR, str(error)) from None
    except VeilmqError as error:
        raise refused(str(error)) from None
