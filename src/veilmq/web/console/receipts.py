"""An erasure ends its link. The receipt is kept a while, for a double click or a reload."""

import asyncio
from collections.abc import Awaitable

from veilmq.consent.erasure import Eraser, Receipt

KEPT_SECONDS = 300


class Receipts:
    def __init__(self, eraser: Eraser) -> None:
        self._eraser = eraser
        self._by_token: dict[str, asyncio.Task[Receipt]] = {}

    def of(self, token: str) -> Awaitable[Receipt] | None:
        return asyncio.shield(self._by_token[token]) if token in self._by_token else None

    async def erase(self, token: str, subject: str) -> Receipt:
        if token not in self._by_token:
            self._by_token[token] = asyncio.create_task(self._erase(token, subject))
        return await asyncio.shield(self._by_token[token])

    async def _erase(self, token: str, subject: str) -> Receipt:
        try:
            receipt = await self._eraser.erase(subject, keep_rules=False, dry_run=False, by_subject=True)
        except BaseException:
            del self._by_token[token]
            raise
        asyncio.get_running_loop().call_later(KEPT_SECONDS, self._by_token.pop, token)
        return receipt
