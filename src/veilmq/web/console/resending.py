"""Makes a form safe to send twice: the second send does nothing, and gets the answer to the first."""

import asyncio
import secrets
import time
from collections import OrderedDict
from dataclasses import dataclass, field
from hashlib import sha256

from fastapi import Request
from msgspec import json
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from veilmq.web.console.rendering import render

MAX_FORMS = 20_000
MAX_ANSWER_BYTES = 16 << 20
"""The limit for all kept answers together."""
ANSWER_SECONDS = 300
"""An answer may hold personal data, so it is dropped long before its form is forgotten."""
_MESSAGE_OVERHEAD = 4096
_SENT_BEFORE = "this form has been sent before, so nothing was done again: open its page anew"


@dataclass(slots=True)
class _Sending:
    content: bytes
    """A digest of the form's values. A form that comes back with other values is a new act."""
    running: asyncio.Event | None = field(default_factory=asyncio.Event)
    was_refused: bool = False


class SendOnce:
    """This middleware knows a form by the id that `ui.token` gives it. It runs after `PageGuard`."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app
        self._salt = secrets.token_hex()
        self._sendings: OrderedDict[bytes, _Sending] = OrderedDict()
        self._answers: OrderedDict[bytes, tuple[float, list[Message]]] = OrderedDict()
        self._answer_bytes = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        state = scope["state"]
        self._drop_answers()
        form_id = state["form"].pop("once", "")
        if not (form_id and (state["admin"] or state["subject"])):
            await self._app(scope, receive, send)
            return
        key = self._digest(state["csrf"], form_id)
        content = self._digest(key, scope["path"], scope["query_string"], state["form"])
        while (earlier := self._sendings.get(key)) and earlier.running:
            await earlier.running.wait()
        if not earlier or earlier.content != content or earlier.was_refused:
            answer = await self._act(key, _Sending(content), scope, receive)
        elif key in self._answers:
            _, answer = self._answers[key]
        else:
            await render(Request(scope), "problem", 409, text=_SENT_BEFORE)(scope, receive, send)
            return
        for message in answer:
            await send({**message})

    async def _act(self, key: bytes, sending: _Sending, scope: Scope, receive: Receive) -> list[Message]:
        answer: list[Message] = []

        async def collect(message: Message) -> None:
            answer.append(message)

        self._drop_answer(key)
        self._sendings[key] = sending
        self._sendings.move_to_end(key)
        if len(self._sendings) > MAX_FORMS:
            self._sendings.popitem(last=False)
        try:
            await self._app(scope, receive, collect)
        finally:
            if sending.running:
                sending.running.set()
            sending.running = None
        # A refused form has done nothing, and may be tried again as it is.
        sending.was_refused = answer[0]["status"] >= 400
        if not sending.was_refused:
            self._drop_answer(key)
            self._answers[key] = time.monotonic() + ANSWER_SECONDS, answer
            self._answer_bytes += _size(answer)
            self._drop_answers()
            asyncio.get_running_loop().call_later(ANSWER_SECONDS + 1, self._drop_answers)
        return answer

    def _drop_answers(self) -> None:
        while self._answers:
            oldest, (expires, _) = next(iter(self._answers.items()))
            if self._answer_bytes <= MAX_ANSWER_BYTES and time.monotonic() < expires:
                return
            self._drop_answer(oldest)

    def _drop_answer(self, key: bytes) -> None:
        _, answer = self._answers.pop(key, (0, []))
        self._answer_bytes -= _size(answer)

    def _digest(self, *parts: object) -> bytes:
        return sha256(json.encode([self._salt, parts], enc_hook=repr)).digest()


def _size(answer: list[Message]) -> int:
    return sum(_MESSAGE_OVERHEAD + len(one.get("body", b"")) for one in answer)
