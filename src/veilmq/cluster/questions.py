"""One gateway asks the others a question, by PostgreSQL's notifications. A long answer comes in pieces."""

import asyncio
import secrets
import zlib
from base64 import b64decode, b64encode
from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field

import psycopg

ASK, PIECE, ANSWERED = "ask", "piece", "answered"
PIECE_LENGTH = 7800
"""A notification takes 8,000 bytes."""
WAIT_SECONDS = 2

Notify = Callable[[str], Awaitable[None]]


@dataclass(slots=True)
class _Open:
    awaited: set[str]
    pieces: defaultdict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    all_done: asyncio.Event = field(default_factory=asyncio.Event)


class Questions:
    def __init__(self, run: str) -> None:
        self._run = run
        self._open: dict[str, _Open] = {}

    async def ask(self, notify: Notify, others: Collection[str], question: bytes) -> tuple[list[bytes], bool]:
        ticket = secrets.token_hex(8)
        self._open[ticket] = asked = _Open(set(others))
        try:
            with suppress(psycopg.Error, TimeoutError):
                async with asyncio.timeout(WAIT_SECONDS):
                    await asyncio.shield(notify(f"{ASK} {ticket} {self._run} {b64encode(question).decode()}"))
                    await asked.all_done.wait()
        finally:
            del self._open[ticket]
        whole = ["".join(asked.pieces[run]) for run in others if run not in asked.awaited]
        return [await asyncio.to_thread(zlib.decompress, b64decode(one)) for one in whole], not asked.awaited

    async def answer(
        self, notify: Notify, ticket: str, question: str, work: Callable[[bytes], Awaitable[bytes]]
    ) -> None:
        text = b64encode(await asyncio.to_thread(zlib.compress, await work(b64decode(question)), 1)).decode()
        with suppress(psycopg.Error):
            for start in range(0, len(text), PIECE_LENGTH):
                word = PIECE if start + PIECE_LENGTH < len(text) else ANSWERED
                await notify(f"{word} {ticket} {self._run} {text[start : start + PIECE_LENGTH]}")

    def hear(self, word: str, ticket: str, run: str, piece: str) -> None:
        if asked := self._open.get(ticket):
            asked.pieces[run].append(piece)
            if word == ANSWERED:
                asked.awaited.discard(run)
            if not asked.awaited:
                asked.all_done.set()
