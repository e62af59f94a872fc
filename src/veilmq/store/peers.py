"""`Peers` coordinates with the gateways that share the store. This base class serves a single gateway."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from enum import IntEnum

from veilmq.errors import Refusal
from veilmq.gate.lease import Lease
from veilmq.mqtt.codes import Reason
from veilmq.steps import Done
from veilmq.store.database import Revised, RuleChange

MAX_QUESTION = 5000

log = logging.getLogger("veilmq")


class LockKey(IntEnum):
    """The resources that only one action may change at a time. The values are keys of advisory locks."""

    CONSENT = 2
    USERS = 3
    ISSUERS = 4
    SIGNING_KEY = 5
    REGISTRY = 6
    ERASURE = 7


class Peers:
    def __init__(self) -> None:
        self.number = 0
        self.run = ""
        self.lease: Lease | None = None
        self.outdated = asyncio.Event()
        """Set if this server cannot catch up, and has to load everything anew."""
        self.answer: Callable[[bytes], Awaitable[bytes]] | None = None
        """Answers another gateway's `ask`."""
        self._apply: Callable[[RuleChange, int], None]

    async def start(
        self,
        apply: Callable[[RuleChange, int], None],
        flush: Callable[[], Awaitable[None]],
        figures: Callable[[], str],
    ) -> None:
        self._apply = apply

    def lock(self, key: LockKey) -> AbstractAsyncContextManager[None]:
        return asyncio.Lock()

    def propagate(self, stored: Revised, done: Done[Refusal | None]) -> None:
        refusal = None
        for change, revision in stored:
            try:
                self._apply(change, revision)
            except Exception:
                log.exception("failed to apply a stored change")
                text = "the change is stored but not in force: restart the server"
                refusal = Refusal(Reason.UNSPECIFIED_ERROR, text)
        done(refusal)

    async def flush_others(self) -> None:
        """Returns once the other gateways have written their delivery counts."""

    async def ask(self, question: bytes) -> tuple[list[bytes], bool]:
        """Returns the other gateways' answers, and whether all of them gave one."""
        return [], True
