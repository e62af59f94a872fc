"""`Addresser` finds the recipients of each stored event, and puts it into their outboxes."""

import asyncio
import hmac
import logging
from collections import Counter
from collections.abc import Iterator
from functools import partial

from msgspec import json
from sqlalchemy import Connection, func, select

from veilmq.admin.readers import Readers
from veilmq.admin.recipients import receipts
from veilmq.admin.recipients.deliveries import by_reader, concerns, received, subscriptions
from veilmq.admin.recipients.notices import Notice, consent_notice, erasure_notice
from veilmq.admin.recipients.terms import Terms, describe
from veilmq.audit import events
from veilmq.audit.chain import Draft
from veilmq.audit.events import ERASED, EVENTS, Batch, Event
from veilmq.audit.redaction import MARK
from veilmq.audit.service import AuditedStore
from veilmq.dates import format_time
from veilmq.pacing import in_turns
from veilmq.policy.consent.subject_changes import Erasure
from veilmq.policy.engine import Policy
from veilmq.store import rows, schema
from veilmq.store.schema import outbox, recipient_events
from veilmq.store.tables import pseudonyms, subjects, webhooks
from veilmq.store.tables.webhooks import MQTT, Outgoing, Webhook

MAX_BACKLOG = 1_000_000
"""The most events that wait for one channel. Erasures are queued beyond it."""

log = logging.getLogger("veilmq")


class Addresser:
    def __init__(self, policy: Policy, store: AuditedStore, readers: Readers) -> None:
        self._policy = policy
        self._store = store
        self._readers = readers
        self._lock = asyncio.Lock()

    async def catch_up(self) -> None:
        """Addresses the events of all changes that are in force."""
        async with self._lock:
            stored = recipient_events.c
            oldest = select(recipient_events).where(stored.revision <= self._policy.revision)
            oldest = oldest.order_by(stored.revision, stored.position).limit(1)
            is_flushed = False
            while row := await self._store.read(lambda connection: connection.execute(oldest).first()):
                if not is_flushed:
                    await self._store.flush()
                    is_flushed = True
                await self._address(row.revision, row.position, json.decode(row.record, type=Batch))

    async def _address(self, revision: int, start: int, batch: Batch) -> None:
        refs, people = list({one.subject for one in batch.events}), schema.subjects.c
        query = select(people.ref, people.name).where(people.ref.in_(refs))
        hooks, backlogs, names, deliveries = await self._store.read(
            lambda one: (
                webhooks.read(one),
                webhooks.backlogs(one),
                dict(map(tuple, rows.fetch(one, query))),
                received(one, refs, before=revision),
            )
        )
        tags = {ref: self._policy.subjects.tag(name) for ref, name in names.items()}
        issued = await self._store.read(
            lambda one: {ref: pseudonyms.issued_for(one, tags[ref]) for ref in deliveries.keys() & tags}
        )
        filters = await subscriptions(self._readers, deliveries.values())
        hooks = [one for one in hooks if one.since < revision]
        queued, lost, at = [], Counter[str](), format_time(batch.at)
        async for position, event in in_turns(list(enumerate(batch.events, start))):
            if (name := names.get(event.subject)) is None:
                continue
            bindings = events.held_by(self._policy, name)
            own, told = deliveries.get(event.subject, []), {}
            for reader, got in by_reader(
                filter(partial(concerns, self._policy, event, revision), own)
            ).items():
                given = _given_to(reader, issued[event.subject])
                told[reader] = describe(self._policy, name, bindings, got, given, filters[reader]).terms
            for channel, reader, body in _bodies(event, name, at, hooks, told):
                backlogs[channel] = backlogs.get(channel, 0) + 1
                if backlogs[channel] > MAX_BACKLOG:
                    lost[channel] += 1
                else:
                    queued.append(Outgoing(channel, revision, position, reader, tags[event.subject], body))
        await self._store.write(partial(self._move, revision=revision, start=start, queued=queued, lost=lost))

    def _move(
        self, connection: Connection, revision: int, start: int, queued: list[Outgoing], lost: Counter[str]
    ) -> None:
        stored, hook = recipient_events.c, schema.webhooks.c
        taking = recipient_events.delete().where(stored.revision == revision, stored.position == start)
        if not connection.execute(taking).rowcount:
            return  # Another gateway was first.
        _queue(connection, queued)
        for channel, count in lost.items():
            connection.execute(
                schema.webhooks.update().where(hook.id == channel).values(lost=hook.lost + count)
            )
            self._store.note(connection, Draft("webhook.overflowed", {"webhook": channel, "lost": count}))
            log.error("the outbox of %s is full, so it will never get %d events", channel, count)

    async def erasure(self, erasure: Erasure, at: str | None) -> tuple[str, dict[str, Notice]]:
        """Queues the erasure's events once, and returns its reference and the notice for each reader."""
        name, policy = erasure.subject, self._policy
        tag = policy.subjects.tag(name)
        await self._store.flush()
        pending = await self._store.read(partial(events.pending_erasure, tag=tag))
        if pending.is_repeat:
            return pending.reference, {}
        refs = [one.ref for one in (await self._store.read(partial(subjects.find, names=[name]))).values()]
        deliveries = await self._store.read(partial(received, refs=refs))
        issued = await self._store.read(partial(pseudonyms.issued_for, tag=tag))
        hooks = [one for one in await self._store.read(webhooks.read) if one.wants(ERASED)]
        filters = await subscriptions(self._readers, deliveries.values())
        described = {
            reader: describe(policy, name, pending.bindings, got, _given_to(reader, issued), filters[reader])
            for reader, got in by_reader(one for own in deliveries.values() for one in own).items()
            if not (erasure.with_user and reader == name)
        }
        tokens: dict[str, str] = {}

        def confirmable(recipient: str, terms: Terms) -> Terms:
            """The token is the same after a crash, so a notice that went out before it stays valid."""
            tokens[recipient] = hmac.new(pending.seed.encode(), recipient.encode(), "sha256").hexdigest()
            return {**terms, "reference": pending.reference, "token": tokens[recipient]}

        told = {reader: confirmable(reader, one.terms) for reader, one in described.items()}
        untold = {reader for reader, one in described.items() if one.untold}
        revision, queued = policy.subjects.get(name).erased_at, []
        for hook in hooks:
            data = told.get(hook.reader) if hook.reader else confirmable(hook.id, {"subject": name})
            if data:
                queued.append(Outgoing(hook.id, revision, 0, "", tag, _webhook_body(ERASED, at, data)))

        def write(connection: Connection) -> None:
            if not pending.is_queued:
                _queue(connection, queued)
            pending.is_queued = True
            events.save_pending_erasure(connection, tag, pending)
            connection.execute(outbox.delete().where(outbox.c.tag == tag, outbox.c.channel == MQTT))
            connection.execute(outbox.update().where(outbox.c.tag == tag), {"erased": True})
            receipts.open_receipt(connection, pending.reference, policy.time_of_day(), tokens, untold)
            recipient = schema.confirmations.c.recipient
            if not erasure.spares_name:
                connection.execute(
                    schema.confirmations.update().where(recipient == name).values(recipient=MARK)
                )

        await self._store.write(write)
        return pending.reference, {reader: erasure_notice(name, at, data) for reader, data in told.items()}


def has_unaddressed(connection: Connection) -> bool:
    return connection.scalar(select(func.min(recipient_events.c.revision))) is not None


def _queue(connection: Connection, queued: list[Outgoing]) -> None:
    channels = {MQTT, *connection.scalars(select(schema.webhooks.c.id))}  # One may just have been removed.
    rows.insert(connection, outbox, [one for one in queued if one.channel in channels], "NOTHING")


def _given_to(reader: str, issued: list[pseudonyms.IssuedPseudonym]) -> list[str]:
    return [one.pseudonym for one in issued if one.reader == reader]


def _bodies(
    event: Event, subject: str, at: str | None, hooks: list[Webhook], told: dict[str, Terms]
) -> Iterator[tuple[str, str, str]]:
    """Yields the channel, the reader if it is an MQTT notice, and the body."""
    act: Terms = {"purpose": event.purpose} if event.purpose else {}
    if event.until:
        act["until"] = format_time(event.until)
    for hook in hooks:
        terms = told.get(hook.reader) if hook.reader else {"subject": subject}
        if terms and hook.wants(event.type):
            yield hook.id, "", _webhook_body(event.type, at, act | terms)
    if kind := EVENTS[event.type]:
        for reader, terms in told.items():
            yield MQTT, reader, consent_notice(kind, at, act | terms)


def _webhook_body(event: str, at: str | None, data: Terms) -> str:
    return json.encode({"type": event, "timestamp": at, "data": {"v": 1, **data}}).decode()
