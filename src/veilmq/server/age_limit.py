"""`AgeLimit` takes messages off the embedded broker's disk once they have outlived a maximum age."""

import asyncio
import logging
import time
from contextlib import suppress
from functools import partial
from math import inf

from veilmq.audit.service import AuditedStore
from veilmq.errors import Refusal
from veilmq.journal.embedded import EmbeddedBroker
from veilmq.mqtt.packets import Publish
from veilmq.pacing import in_turns
from veilmq.policy.changes import Reserve, RestoreSnapshot
from veilmq.policy.engine import Policy, shortest_age
from veilmq.store import rows

PASSES_PER_AGE = 10
SHORTEST_PAUSE, LONGEST_PAUSE = 1, 3600
RETRY_SECONDS = 10
REST_RATIO = 4
"""After a pass, the next one waits at least this many times as long as that took."""
AGES_IN_USE = "ages_in_use"
"""A variable that is set while stored messages may have a maximum age. They outlast a reservation."""

log = logging.getLogger("veilmq")


class AgeLimit:
    def __init__(self, policy: Policy, embedded: EmbeddedBroker, store: AuditedStore) -> None:
        self._policy = policy
        self._embedded = embedded
        self._store = store
        self._has_new_limit = asyncio.Event()
        self._shortest = inf
        """The shortest maximum age that the last pass met, on a reservation or a stored message."""
        self._is_in_use = False
        self._rewritten_at: tuple[int, int] | None = None

    def note(self, change: object) -> None:
        if isinstance(change, RestoreSnapshot) or (
            isinstance(change, Reserve) and change.reservation.max_age
        ):
            self._has_new_limit.set()

    async def keep(self) -> None:
        """Runs a pass now and then. With no maximum age anywhere, it sleeps until one is set."""
        with suppress(Refusal):  # The audit logs a store failure.
            self._is_in_use = bool(await self._store.read(partial(rows.read_variable, name=AGES_IN_USE)))
        if not self._is_in_use and await self._shortest_reserved() == inf:
            await self._has_new_limit.wait()
        while True:
            self._has_new_limit.clear()
            started = time.monotonic()
            pause = await self._try_pass()
            rest = max(SHORTEST_PAUSE, REST_RATIO * (time.monotonic() - started))
            await asyncio.sleep(rest)
            with suppress(TimeoutError):
                async with asyncio.timeout(None if pause is None else max(0, pause - rest)):
                    await self._has_new_limit.wait()

    async def _try_pass(self) -> float | None:
        """Returns the seconds until the next pass, or None if no maximum age is left."""
        await self._remember(is_in_use=True)
        try:
            await self._remove_old_messages()
        except Exception as error:
            log.error("cannot delete the messages that are past their maximum age yet: %s", error)
            return RETRY_SECONDS
        if self._shortest < inf:
            return min(self._shortest / PASSES_PER_AGE, LONGEST_PAUSE)
        if not self._has_new_limit.is_set():
            await self._remember(is_in_use=False)
        return None

    async def _remove_old_messages(self) -> None:
        self._shortest = await self._shortest_reserved()
        if self._policy.observing:
            self._shortest = min(self._shortest, PASSES_PER_AGE * LONGEST_PAUSE)
            return
        embedded = self._embedded
        await embedded.purge(self._unless_too_old)
        # The journal also holds the messages that were delivered. Only a rewrite takes those out.
        state = embedded.journal.writes, embedded.broker.dispatcher.retained.expired
        if state != self._rewritten_at:
            await embedded.journal.rewrite()
            self._rewritten_at = state

    def _unless_too_old(self, message: Publish) -> Publish | None:
        terms, stamp = self._policy.reservations.terms(message.topic), message.stamp
        if stamp is None or not (limit := shortest_age(terms, stamp)):
            return message
        self._shortest = min(self._shortest, limit)
        return None if self._policy.is_too_old(terms, stamp) else message

    async def _shortest_reserved(self) -> float:
        reservations = in_turns(self._policy.reservations.values())
        return min([one.max_age async for one in reservations if one.max_age], default=inf)

    async def _remember(self, *, is_in_use: bool) -> None:
        if is_in_use != self._is_in_use:
            with suppress(Refusal):  # A full disk must not stop the pass. The next one tries again.
                await self._store.write(
                    lambda one: rows.set_variable(one, AGES_IN_USE, "1" if is_in_use else "")
                )
                self._is_in_use = is_in_use
