"""`Sender` empties the outbox. Each channel has its own task, so a slow receiver delays no other."""

import asyncio
import logging
import random
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from contextlib import suppress
from functools import partial

from msgspec import json
from sqlalchemy import Connection

from veilmq.admin.readers import Readers
from veilmq.admin.recipients.addressing import Addresser, has_unaddressed
from veilmq.admin.recipients.posting import post
from veilmq.admin.recipients.terms import names_in
from veilmq.audit.service import AuditedStore
from veilmq.errors import Refusal
from veilmq.policy.engine import Policy
from veilmq.store import schema
from veilmq.store.peers import Peers
from veilmq.store.shared import gateways
from veilmq.store.tables import webhooks
from veilmq.store.tables.webhooks import MQTT, Outgoing, Webhook
from veilmq.transport.tls import client_context

POLL_SECONDS = 0.5
LONGEST_PAUSE = 300
LONGEST_CHANNEL_PAUSE = 30
REQUESTS_AT_ONCE = 4
NOTICES_AT_ONCE = 200

Announce = Callable[[Sequence[tuple[str, bytes]]], Awaitable[None]]
"""Publishes a notice to each reader, or raises `Refusal`."""

log = logging.getLogger("veilmq")


class Sender:
    def __init__(
        self, policy: Policy, store: AuditedStore, peers: Peers, readers: Readers, announce: Announce
    ) -> None:
        self.addresser = Addresser(policy, store, readers)
        self._now = policy.time_of_day
        self._store = store
        self._peers = peers
        self._announce = announce
        self._announcing = asyncio.Lock()
        self._tasks: dict[str, asyncio.Task[None]] = {}

    async def keep_sending(self) -> None:
        try:
            while True:
                await asyncio.sleep(POLL_SECONDS)
                with suppress(Refusal):  # The audit logs a store failure.
                    for name, job in (await self._store.read(self._jobs)).items():
                        if name not in self._tasks:
                            self._tasks[name] = asyncio.create_task(self._run(name, job))
        finally:
            for task in self._tasks.values():
                task.cancel()

    async def catch_up(self) -> None:
        """Addresses all events, and sends the notices if it can, before an erasure destroys their terms."""
        await self.addresser.catch_up()
        with suppress(Refusal):
            await self._send_notices(is_forced=True)

    def _is_in_charge(self, connection: Connection) -> bool:
        """The live gateway with the lowest number sends."""
        if (lease := self._peers.lease) is None:
            return True
        others = (one.number for one in gateways.read(connection) if one.live and one.run)
        return lease.holds() and all(self._peers.number <= number for number in others)

    def _jobs(self, connection: Connection) -> dict[str, Callable[[], Coroutine[None, None, None]]]:
        jobs: dict[str, Callable[[], Coroutine[None, None, None]]] = {}
        if not self._is_in_charge(connection):
            return jobs
        if has_unaddressed(connection):
            jobs["addressing"] = self.addresser.catch_up
        if webhooks.has_due(connection, MQTT, self._now(), LONGEST_PAUSE):
            jobs[MQTT] = self._send_notices
        for hook in webhooks.read(connection):
            if hook.id not in self._tasks and webhooks.has_due(
                connection, hook.id, self._now(), LONGEST_PAUSE
            ):
                jobs[hook.id] = partial(self._send_events, hook)
        return jobs

    async def _run(self, name: str, job: Callable[[], Coroutine[None, None, None]]) -> None:
        try:
            await job()
        except Refusal:
            await asyncio.sleep(4 * POLL_SECONDS)
        except Exception:
            log.exception("failed to tell recipients")
            await asyncio.sleep(LONGEST_CHANNEL_PAUSE)
        finally:
            del self._tasks[name]

    async def _next(self, channel: str, limit: int, *, is_forced: bool = False) -> list[Outgoing]:
        def read(connection: Connection) -> list[Outgoing]:
            if not (is_forced or self._is_in_charge(connection)):
                return []
            return webhooks.next_due(connection, channel, self._now(), LONGEST_PAUSE, limit)

        return await self._store.read(read)

    async def _send_notices(self, *, is_forced: bool = False) -> None:
        async with self._announcing:
            while some := await self._next(MQTT, NOTICES_AT_ONCE, is_forced=is_forced):
                await self._announce([(one.reader, one.body.encode()) for one in some])
                await self._store.write(partial(webhooks.settle, sent=some, postponed=[]))

    async def _send_events(self, hook: Webhook) -> None:
        tls = await asyncio.to_thread(client_context, hook.ca) if hook.url.startswith("https") else None
        failed_rounds = 0
        while some := await self._next(hook.id, REQUESTS_AT_ONCE):
            problems = await asyncio.gather(*(post(hook, one, tls, self._now()) for one in some))
            sent = [one for one, problem in zip(some, problems, strict=True) if not problem]
            failed = [self._postponed(one) for one in some if one not in sent]
            problem = next(filter(None, problems), "")
            if await self._store.write(
                partial(_settle, hook=hook, sent=sent, failed=failed, problem=problem)
            ):
                names = (name for one in sent for name in names_in(json.decode(one.body)["data"]))
                await self._store.scrub([json.encode(name)[1:-1] for name in names])
            if not sent:  # A receiver that is down must not be tried once for each subject.
                await asyncio.sleep(min(POLL_SECONDS * 2**failed_rounds, LONGEST_CHANNEL_PAUSE))
            failed_rounds = 0 if sent else min(failed_rounds + 1, 10)

    def _postponed(self, event: Outgoing) -> Outgoing:
        pause = min(2 ** min(event.attempts, 10), LONGEST_PAUSE) * random.uniform(0.75, 1)
        return event._replace(attempts=event.attempts + 1, due=round(self._now() + pause))


def _settle(
    connection: Connection, hook: Webhook, sent: list[Outgoing], failed: list[Outgoing], problem: str
) -> bool:
    row = schema.webhooks.c
    earlier = connection.scalar(
        schema.webhooks.select().with_only_columns(row.problem).where(row.id == hook.id)
    )
    if problem and problem != earlier:
        log.warning("the webhook %s will be tried again: %s", hook.id, problem)
    change = schema.webhooks.update().where(row.id == hook.id)
    connection.execute(change.values(failures=row.failures + len(failed), problem=problem))
    return webhooks.settle(connection, sent, failed)
