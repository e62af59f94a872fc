"""The client for asyncio."""

import asyncio
from collections.abc import AsyncIterator
from concurrent.futures import Future
from typing import Self

from veilmq.client.core import ClientCore, PurposeList
from veilmq.client.inbox import Message


class AsyncPurposeClient(ClientCore):
    """`PurposeClient`, with each call awaited."""

    async def __aenter__(self) -> Self:
        opening = asyncio.ensure_future(asyncio.to_thread(self._link.open))
        try:
            await asyncio.shield(opening)
            await self._wait(self._link.connected)
        except BaseException:
            await asyncio.wait([opening])
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await asyncio.to_thread(self._link.close)

    async def reserve(
        self, topic_filter: str, *, allow: PurposeList = (), prohibit: PurposeList = ()
    ) -> None:
        await self._wait(self._reserve(topic_filter, allow, prohibit))

    async def unreserve(self, topic_filter: str) -> None:
        await self._wait(self._unreserve(topic_filter))

    async def presubscribe(self, client_id: str, topic_filter: str, *, purpose: str | None) -> None:
        await self._wait(self._presubscribe(client_id, topic_filter, purpose))

    async def subscribe(self, topic_filter: str, *, purpose: str | None = None, qos: int = 1) -> None:
        await self._wait(self._subscribe(topic_filter, purpose, qos))

    async def unsubscribe(self, topic_filter: str) -> None:
        await self._wait(self._unsubscribe(topic_filter))

    async def publish(
        self,
        topic: str,
        payload: bytes | str = b"",
        *,
        purposes: PurposeList | None = None,
        qos: int = 1,
        retain: bool = False,
    ) -> None:
        await self._wait(self._publish(topic, payload, purposes, qos, retain))

    async def messages(self, *, timeout: float | None = None) -> AsyncIterator[Message]:
        inbox = self._link.inbox
        while True:
            if message := inbox.take():
                yield message
            elif inbox.finished or not await _finishes(inbox.arrival(), timeout):
                return

    async def _wait(self, answer: Future[None]) -> None:
        if not await _finishes(answer, self._timeout):
            raise self._timed_out()


async def _finishes(future: Future[None], timeout: float | None) -> bool:
    try:
        async with asyncio.timeout(timeout):
            await asyncio.wrap_future(future)
    except TimeoutError:
        return False
    return True
