"""This module removes an erased subject's messages and sessions from the embedded or the remote broker."""

import asyncio
import secrets
from collections.abc import Callable, Iterator, Mapping
from functools import partial

from veilmq.admin.erasure.eraser import Notice, Receipt
from veilmq.admin.erasure.leftovers import RETAINED, SESSION, SUBSCRIPTION, Leftover
from veilmq.broker.broker import Broker
from veilmq.cluster.sessions import StoredSessions
from veilmq.config.settings import Settings
from veilmq.errors import Refusal, StoreError
from veilmq.gate.context import Services
from veilmq.journal.embedded import EmbeddedBroker
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.packets import Connect, Publish
from veilmq.mqtt.topics import has_wildcard, split_share
from veilmq.mqtt.tree import FilterTree, index_of
from veilmq.pacing import in_turns
from veilmq.policy.consent.devices import device_in
from veilmq.policy.consent.subject_changes import Erasure
from veilmq.policy.engine import Policy
from veilmq.policy.purposes.reservations import OPEN_TERMS
from veilmq.policy.wire.stamp_signing import Stamper
from veilmq.policy.wire.stamps import UNREADABLE, Stamp
from veilmq.policy.wire.syntax import notice_topic
from veilmq.sessions.model import Session
from veilmq.store.committer import SERVER
from veilmq.store.opening import unused_files
from veilmq.upstream.access import UpstreamAccess
from veilmq.upstream.probe import Probe, ProbeError, ProbeRefused

QUIET_SECONDS = 0.5
"""MQTT does not say when the last retained message has come."""
MAX_ROUNDS = 1000


class BrokerCleaner:
    def __init__(
        self,
        services: Services,
        upstream: UpstreamAccess | None,
        stored_sessions: StoredSessions | None,
        settings: Settings,
    ) -> None:
        self._settings = settings
        self._services = services
        self._upstream = upstream
        self._stored_sessions = stored_sessions

    def beyond_reach(self) -> Iterator[str]:
        if self._upstream:
            yield "the remote broker's disk and queues, where the messages stay withheld"
        if self._settings.store:
            yield "PostgreSQL's log, replicas and freed pages"
        for name in unused_files(self._settings):
            yield f"`{name}` in the data folder, which is no longer used and should be deleted"

    async def clean(self, erasure: Erasure, told: Mapping[str, Notice], receipt: Receipt) -> None:
        services, name = self._services, erasure.subject
        policy = services.policy
        is_erased = partial(_is_erased, policy, index_of(erasure.filters), name)
        erases_subscription = partial(_erases_subscription, policy, erasure)
        clean_sessions(services, erasure)
        if self._stored_sessions and erasure.with_rules:
            await self._stored_sessions.erase(name, erases_subscription, with_session=not erasure.spares_name)
        owner = name if erasure.with_user else None
        now = int(policy.time_of_day())
        stamp = Stamp(policy.publisher_tag(SERVER), OPEN_TERMS, None, policy.revision, now)
        notices = [
            (Publish(notice_topic(reader), notice.named, 1, stamp=stamp), notice)
            for reader, notice in told.items()
            if reader != owner
        ]
        if self._upstream:
            try:
                stamper = Stamper(policy.stamp_key)
                await _clean_remote(
                    self._upstream, stamper, erasure, is_erased, [one for one, _ in notices], receipt
                )
            except ProbeError as failure:
                if notices and not isinstance(failure, ProbeRefused):
                    # Finishing would forget the readers, and nobody could tell them later.
                    raise Refusal(Reason.SERVER_UNAVAILABLE, f"{self._upstream}: {failure}") from None
                receipt.failures.append(
                    f"retained messages or notices are left undone at {self._upstream}: {failure}"
                )
            return
        embedded = services.broker
        assert isinstance(embedded, EmbeddedBroker)
        try:
            receipt.messages = await embedded.purge(is_erased, erases_subscription)
            for message, notice in notices:
                _announce(embedded.broker, message, notice)
            await embedded.journal.rewrite()
        except StoreError as error:
            raise Refusal(Reason.UNSPECIFIED_ERROR, str(error)) from None

    async def naming(self, subject: str) -> list[Leftover]:
        embedded, found = self._services.broker, []
        if isinstance(embedded, EmbeddedBroker):
            async for stored in in_turns(embedded.broker.dispatcher.retained.stored_messages()):
                if subject.lower() in stored.message.topic.lower():
                    found.append(Leftover(RETAINED, stored.message.topic))
        shared = self._stored_sessions
        for session in await shared.naming(subject) if shared else self._services.sessions:
            if session.expiry:
                found.append(Leftover(SESSION, session.client_id, session.client_id))
                found += (Leftover(SUBSCRIPTION, name, session.client_id) for name in session.by_name)
        return found

    async def still_has(self, leftover: Leftover) -> bool:
        services, shared = self._services, self._stored_sessions
        kind, text, client_id = leftover
        if kind == RETAINED:
            embedded = services.broker
            return isinstance(embedded, EmbeddedBroker) and bool(
                embedded.broker.dispatcher.retained.get(text, services.clock.now())
            )
        session = await shared.stored(client_id) if shared else services.sessions.get(client_id)
        return session is not None and session.expiry > 0 and (kind == SESSION or text in session.by_name)


def clean_sessions(services: Services, erasure: Erasure) -> None:
    """Ends the subject's sessions and subscriptions that are in this gateway's memory."""

    def is_theirs(session: Session) -> bool:
        has_their_id = session.client_id == erasure.subject and not erasure.spares_name
        return has_their_id or (erasure.with_user and session.owner == erasure.subject)

    if erasure.with_rules:
        services.sessions.erase_subscriptions(partial(_erases_subscription, services.policy, erasure))
        for client_id in services.sessions.end_where(is_theirs):
            services.broker.discard(client_id)


def _is_erased(policy: Policy, theirs: FilterTree[str], subject: str, message: Publish) -> bool:
    """Whether the erasure removes the message. Its subject decides that, never its publisher."""
    stamp = message.stamp
    may_be_theirs = theirs.containing(message.topic) or (stamp and stamp.subject == subject)
    return bool(may_be_theirs) and policy.is_erased(message.topic, stamp)


def _erases_subscription(policy: Policy, erasure: Erasure, subscription: str) -> bool:
    return erasure.with_rules and policy.subjects.is_only_about(erasure.subject, split_share(subscription)[1])


def _announce(broker: Broker, message: Publish, notice: Notice) -> None:
    """Publishes the erasure notice. A copy that must be queued omits the id, to keep it off the disk."""
    readers = [one.session for one in broker.dispatcher.router.readers(message.topic, None)]
    if any(session.durable and not session.outbox.connected for session in readers):
        message.payload = notice.unnamed
    elif any(session.durable for session in readers):
        message.qos = 0
    broker.dispatcher.announce(message)


async def _clean_remote(
    access: UpstreamAccess,
    stamper: Stamper,
    erasure: Erasure,
    is_erased: Callable[[Publish], bool],
    notices: list[Publish],
    receipt: Receipt,
) -> None:
    """Clears the retained messages and sends the notices. The probe blocks, so it runs on a thread."""

    def publish(messages: list[Publish]) -> None:
        for message in messages:
            message.properties = stamper.properties_of(message) or {}
        probe.publish_all(messages)

    connect = Connect(f"veilmq-{secrets.token_hex(8)}")
    probe = await asyncio.to_thread(Probe, access, connect, max_size=1 << 28)
    receipt.beyond_reach += probe.beyond_reach
    try:
        for _ in range(MAX_ROUNDS):  # A broker may hand over only as many as fit its queue.
            retained = await asyncio.to_thread(_retained, probe, stamper, erasure.filters)
            topics = {one.topic async for one in in_turns(retained) if is_erased(one)}
            clearing = [Publish(topic, b"", 1, True, stamp=UNREADABLE) for topic in topics]
            await asyncio.to_thread(publish, clearing)
            receipt.messages += len(topics)
            if not topics:
                break
        await asyncio.to_thread(publish, notices)
    finally:
        await asyncio.to_thread(probe.leave)


def _retained(probe: Probe, stamper: Stamper, filters: tuple[str, ...]) -> list[Publish]:
    """Returns the topic and verified stamp of each retained message under these filters."""
    if not probe.dialect.retain:
        return []
    for topic_filter in filters:
        if device_in(topic_filter) is None:
            probe.subscribe(topic_filter, 0)
    found = []
    for message in probe.retained(QUIET_SECONDS):
        if message.topic and not has_wildcard(message.topic):  # No PUBLISH could clear any other.
            stamper.detach(message)
            found.append(Publish(message.topic, stamp=message.stamp))
    return found
