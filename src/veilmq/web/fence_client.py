"""The console's client of the geofence backend. It publishes fences over MQTT, and reads their table."""

import asyncio
import secrets
import time
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from veilmq.errors import Refusal, VeilmqError, refused
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.packets import Connect
from veilmq.policy.access.rights import Rights
from veilmq.transport.connection import Connections

PRINCIPAL = ":console"
TIMEOUT = 5


class FenceClient:
    """Its methods import `geo` lazily, since that import takes longer than the rest of start-up."""

    def __init__(self, connections: Connections, folder: Path) -> None:
        self._connections = connections
        self._path = folder / "geo.db"

    def exist(self) -> bool:
        return self._path.exists()

    async def search(self, text: str, start: int, size: int) -> tuple[list[dict[str, Any]], int]:
        def read() -> tuple[list[dict[str, Any]], int]:
            from veilmq.geo import listing

            return listing.search(self._path, text, start, size)

        try:
            return await asyncio.to_thread(read)
        except VeilmqError as error:
            raise Refusal(Reason.UNSPECIFIED_ERROR, str(error)) from None

    async def put(self, source: str, fence: dict[str, Any]) -> None:
        """Save a fence, or remove one that has no region, and wait until the backend has stored that."""
        from veilmq.geo.wire import FENCES

        self._connections.services.policy.directory.built_in[PRINCIPAL] = Rights(publish=(f"{FENCES}/#",))
        try:
            await asyncio.to_thread(self._put, source, fence)
        except VeilmqError as error:
            raise refused(str(error)) from None

    def _put(self, source: str, fence: dict[str, Any]) -> None:
        from msgspec import json

        from veilmq.client.batch.connection import BatchConnection
        from veilmq.geo import listing, wire
        from veilmq.geo.geojson import read_region

        fence_id, terms = wire.read_id(fence["id"], "the fence's id"), None
        if fence["region"] is not None:
            read_region(fence["region"])
            terms, _ = wire.read_terms(fence)
        topic = f"{wire.FENCES}/{wire.read_id(source, 'the source')}" if source else wire.FENCES
        connect = Connect(f"veilmq-{secrets.token_hex(8)}")
        with closing(BatchConnection(partial(self._connections.dial, PRINCIPAL), connect)) as connection:
            if refusals := connection.publish([(topic, json.encode(fence))]):
                raise refused(f"the fence was refused: {refusals[0]}")
        deadline = time.monotonic() + TIMEOUT
        while listing.terms_of(self._path, source, fence_id) != terms:
            if time.monotonic() > deadline:
                raise refused(f"the backend has not taken it: is it running, and may it read {topic}?")
            time.sleep(0.02)
