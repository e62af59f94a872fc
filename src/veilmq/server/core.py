"""Starts what a gate needs: the policy, its store and audit, identity, sessions and the broker."""

import asyncio
import logging
from collections.abc import Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass

from veilmq.admin.erasure.broker import clean_sessions
from veilmq.admin.readers import Readers
from veilmq.admin.recipients.receipts import Receipts
from veilmq.arrowhead.authority import Authority
from veilmq.arrowhead.registry import Gateway
from veilmq.audit.keys import Signer
from veilmq.audit.service import Auditor
from veilmq.blind.commands import BlindCommandVerifier
from veilmq.clock.timekeeper import Timekeeper
from veilmq.cluster.sessions import StoredSessions
from veilmq.config.guests import guests_of
from veilmq.config.settings import Settings
from veilmq.errors import Refusal, StoreError
from veilmq.folder import DataFolder
from veilmq.gate.connections import ConnectionsByPrincipal, ConnectThrottle
from veilmq.gate.context import Services
from veilmq.identity.service import GateAuthenticator
from veilmq.journal.embedded import EmbeddedBroker
from veilmq.mqtt.ports import Clock, Incidents
from veilmq.policy.consent.subject_changes import BeginErasure, FinishErasure
from veilmq.policy.engine import Policy
from veilmq.policy.wire.commands import Parser
from veilmq.server.age_limit import AgeLimit
from veilmq.server.identity import start_identity
from veilmq.server.logs import IncidentLog
from veilmq.sessions.local import SessionRegistry
from veilmq.sessions.shared import SharedSessionRegistry
from veilmq.store.database import Database, RuleChange, Stored
from veilmq.store.peers import LockKey, Peers
from veilmq.store.tables.policy import newly_configured, note_configured
from veilmq.upstream.access import UpstreamAccess
from veilmq.upstream.connection import RemoteBroker

log = logging.getLogger("veilmq")


@dataclass(frozen=True, slots=True)
class Core:
    services: Services
    auditor: Auditor
    authority: Authority
    incidents: IncidentLog
    peers: Peers
    timekeeper: Timekeeper
    stored_sessions: StoredSessions | None
    """None if all sessions are in this server's memory."""
    age_limit: AgeLimit | None
    """None before a remote broker."""
    readers: Readers

    def apply(self, change: RuleChange, revision: int) -> None:
        self.authority.apply(change, revision, self.services.apply)
        if self.age_limit:
            self.age_limit.note(change)
        if self.stored_sessions and isinstance(change, BeginErasure):
            clean_sessions(self.services, change.erasure)
        elif self.stored_sessions and isinstance(change, FinishErasure):
            self.auditor.forget(change.erasure.subject)

    async def share_settings(self, stated: Mapping[str, object]) -> None:
        """Commit the configured policy settings as changes, so that they are audited and shared."""
        try:
            if changes := await self.auditor.read(lambda one: newly_configured(one, stated)):
                await self.auditor.committer.confirm(*changes)
                await self.auditor.write(lambda one: note_configured(one, stated))
        except Refusal as refusal:
            raise StoreError(refusal.text) from None


async def start_core(
    stack: AsyncExitStack,
    settings: Settings,
    name: str,
    database: Database,
    stored: Stored,
    urls: list[str],
    upstream: UpstreamAccess | None,
) -> Core:
    timekeeper = Timekeeper(database)
    clock, limits = timekeeper.clock, settings.limits
    policy = Policy(
        stored.policy,
        guests_of(settings),
        clock.time_of_day,
        prohibit_ancestors=settings.prohibit_ancestors,
        require_stamp=settings.require_stamp,
        observing=settings.observe,
    )
    policy.use_clock(clock)
    incidents = IncidentLog(clock)
    stack.callback(incidents.sum_up)
    peers = Peers()
    if settings.store:
        from veilmq.cluster.joining import join

        signer = Signer(settings.audit_key_file)
        peers = await join(
            stack, database, name, policy.revision, embedded=not upstream, geo=settings.geo, signer=signer
        )
    auditor = Auditor(stack, settings, database, policy, peers)
    timekeeper.start(stack, auditor)
    committer = auditor.committer
    sessions = SessionRegistry(stored.sessions, committer, limits, clock, incidents)
    stored_sessions = None
    if settings.shares_sessions:
        stored_sessions = StoredSessions(database, peers.run)
        sessions = shared = SharedSessionRegistry(
            peers.run, stored_sessions.find, committer, limits, clock, incidents
        )
        stack.callback(asyncio.create_task(stored_sessions.keep_sweeping(shared, clock.now)).cancel)
    identity = start_identity(stack, settings, policy, urls, committer.confirm, peers)
    gateway = Gateway(settings.system_name, list(identity.audience.urls))
    lifetime, lock = settings.authority.token_lifetime, peers.lock(LockKey.REGISTRY)
    authority = Authority(stored.registry, identity, gateway, lifetime, committer.confirm, lock)
    services = Services(
        policy=policy,
        parser=Parser(settings.syntax, limits),
        sessions=sessions,
        store=committer,
        connections=ConnectionsByPrincipal(),
        tally=auditor.tally,
        connect_throttle=ConnectThrottle(clock),
        authenticator=GateAuthenticator(identity),
        blind_verifier=BlindCommandVerifier(),
        broker=start_broker(stack, settings, upstream, clock, incidents, policy.stamp_key),
        limits=limits,
        clock=clock,
        incidents=incidents,
        per_packet=settings.per_packet,
        lease=peers.lease,
        confirm_erasure=Receipts(policy, auditor).confirm_soon,
    )
    broker = services.broker
    age_limit = AgeLimit(policy, broker, auditor) if isinstance(broker, EmbeddedBroker) else None
    readers = Readers(sessions, peers, auditor if stored_sessions else None)
    return Core(
        services, auditor, authority, incidents, peers, timekeeper, stored_sessions, age_limit, readers
    )


def start_broker(
    stack: AsyncExitStack,
    settings: Settings,
    access: UpstreamAccess | None,
    clock: Clock,
    incidents: Incidents,
    stamp_key: bytes,
) -> EmbeddedBroker | RemoteBroker:
    messages = DataFolder(settings.data).messages
    if access:
        if messages.exists():
            log.warning(
                "the embedded broker's messages in %s are not delivered, as an upstream is set", messages
            )
        remote = RemoteBroker(access, settings.limits, clock, incidents, stamp_key)
        stack.push_async_callback(remote.wait_until_closed)
        return remote
    refuse = settings.queue_overflow == "refuse"
    embedded = EmbeddedBroker(messages, settings.limits, clock, incidents, refuse_overflow=refuse)
    stack.push_async_callback(embedded.close)
    return embedded
