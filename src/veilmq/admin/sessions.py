"""`SessionAdmin` reports the embedded broker's sessions and queues, and ends a session on request."""

import logging
from heapq import nlargest

from msgspec import Struct

from veilmq.audit.chain import Draft
from veilmq.audit.service import AuditedStore
from veilmq.broker.broker import Broker
from veilmq.broker.routing import Session
from veilmq.errors import NotFound, Refusal, quoted, refused
from veilmq.gate.context import Services
from veilmq.journal.embedded import EmbeddedBroker
from veilmq.mqtt.codes import Reason
from veilmq.pacing import in_turns
from veilmq.store.committer import SERVER

LONG_QUEUE = 1000
MOST_NAMED = 10

log = logging.getLogger("veilmq")


class SessionState(Struct, frozen=True):
    client_id: str
    user: str
    offline_seconds: int | None
    """None while its client is connected."""
    messages: int
    """The number of queued messages, in memory or on disk, plus those in flight."""
    bytes: int


class QueueTotals(Struct, frozen=True):
    memory_bytes: int
    memory_limit: int
    disk_bytes: int
    disk_limit: int
    refusing: str | None
    """Why publishes to the long queues are refused, if they are."""
    longest: list[SessionState]


class SessionAdmin:
    def __init__(self, services: Services, store: AuditedStore) -> None:
        self._services = services
        self._store = store

    @property
    def are_kept_here(self) -> bool:
        return isinstance(self._services.broker, EmbeddedBroker)

    async def totals(self) -> QueueTotals | None:
        if not self.are_kept_here:
            return None
        broker, limits = self._broker(), self._services.limits
        queues, long = broker.queues, {}
        async for backlog in in_turns([*queues.with_pages.values(), *queues.with_tail, *queues.with_qos_0]):
            is_long = backlog.paged or backlog.messages >= min(LONG_QUEUE, limits.queue_messages)
            if is_long and (session := broker.sessions.by_id.get(backlog.client_id)):
                long[session.client_id] = self._state_of(session)
        return QueueTotals(
            memory_bytes=queues.budget.memory,
            memory_limit=limits.queue_memory,
            disk_bytes=queues.budget.disk,
            disk_limit=queues.budget.disk_limit,
            refusing=queues.budget.disk_refusal,
            longest=nlargest(MOST_NAMED, long.values(), key=lambda one: one.bytes),
        )

    def problems(self) -> list[str]:
        embedded = self._services.broker
        cause = embedded.broker.queues.budget.disk_refusal if isinstance(embedded, EmbeddedBroker) else None
        if not cause:
            return []
        return [f"publishes to long queues are refused, as {cause}: see `veilmq session list`"]

    async def search(self, text: str, start: int, size: int) -> tuple[list[SessionState], int]:
        wanted, found = text.casefold(), []
        async for session in in_turns(list(self._broker().sessions.by_id.values())):
            state = self._state_of(session)
            if wanted in state.client_id.casefold() or wanted in state.user.casefold():
                found.append(state)
        return nlargest(start + size, found, key=lambda one: one.bytes)[start:], len(found)

    def get(self, client_id: str) -> SessionState:
        session = self._broker().sessions.by_id.get(client_id)
        if session is None:
            raise NotFound(f"there is no session {quoted(client_id)}: see `veilmq session list`")
        return self._state_of(session)

    async def end(self, client_id: str, by: str) -> SessionState:
        state = await self._record(client_id, by, "command")
        self._end(client_id)
        return state

    async def end_forgotten(self, client_id: str) -> None:
        """Ends a long-offline session to free disk space, even if its client reconnects meanwhile."""
        state = await self._record(client_id, SERVER, "disk budget")
        self._end(client_id)
        log.warning(
            "the queues are over their disk budget: ended the session %s, which was offline for over "
            "30 days, with its %d messages",
            quoted(client_id),
            state.messages,
        )

    async def _record(self, client_id: str, by: str, cause: str) -> SessionState:
        state = self.get(client_id)
        details = {"by": by, "client_id": client_id, "user": state.user, "messages": state.messages}
        draft = Draft("session.ended", {**details, "cause": cause})
        try:
            await self._store.write(lambda connection: self._store.note(connection, draft))
        except Refusal as refusal:
            text = f"{refusal.text}. Ending a session needs an entry in the audit: free a megabyte first"
            raise Refusal(refusal.code, text) from None
        return state

    def _end(self, client_id: str) -> None:
        cause = Refusal(Reason.ADMINISTRATIVE_ACTION, "the server has ended this session")
        self._services.sessions.end(client_id, cause)
        self._services.broker.discard(client_id)

    def _broker(self) -> Broker:
        embedded = self._services.broker
        if not isinstance(embedded, EmbeddedBroker):
            raise refused("the remote broker keeps the sessions and their queues: use its own tools")
        return embedded.broker

    def _state_of(self, session: Session) -> SessionState:
        known, backlog = self._services.sessions.get(session.client_id), session.outbox.backlog
        now = self._services.clock.now()
        return SessionState(
            client_id=session.client_id,
            user=known.owner if known else "",
            offline_seconds=None if session.left_at is None else int(now - session.left_at),
            messages=backlog.messages,
            bytes=backlog.memory_bytes + (backlog.paged.bytes if backlog.paged else 0),
        )
