"""The registry of one gateway's sessions, and of the connection that holds each."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Protocol

from veilmq.errors import Refusal
from veilmq.limits import Limits
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.packets import NEVER_EXPIRES
from veilmq.mqtt.ports import Clock, Incidents, Timer
from veilmq.policy.access.accounts import Grant
from veilmq.sessions.model import (
    DropSubscriptions,
    EndSession,
    SaveGrants,
    SaveHolder,
    SaveSession,
    SaveSubscriptions,
    Session,
    SessionChange,
    Store,
    Subscription,
)
from veilmq.steps import Done, Steps, ignore, wait


class Holder(Protocol):
    @property
    def leaving(self) -> bool: ...

    def hand_over(self, done: Done[None]) -> None:
        """Ends the connection, after what it has already sent has taken effect."""

    def sweep(self) -> None:
        """Tells the broker of the subscriptions that have ended."""

    def close(self, cause: Refusal) -> None: ...


HasClaim = Callable[[str], bool]
"""Whether a user may still return, and so keeps the client ids of their sessions."""
TAKEN = "this client id belongs to someone else: choose another"


class SessionRegistry:
    def __init__(
        self, stored: Iterable[Session], store: Store, limits: Limits, clock: Clock, incidents: Incidents
    ) -> None:
        self._limits = limits
        self._sessions = {session.client_id: session for session in stored}
        self._holders: dict[str, dict[Holder, str]] = {}
        """For each client id: its connection, then those waiting to take over, each with its principal."""
        self._timers: dict[str, Timer] = {}
        self._store = store
        self._clock = clock
        self._incidents = incidents
        for session in list(self._sessions.values()):
            if session.expires_at is None:
                self.close(session, session.expiry)
            else:
                self._expire_later(session)

    def fetch(self, client_id: str) -> Steps[None]:
        """Loads the client id's session from a shared store. This registry has them all in memory."""
        yield from ()

    def apply_for(
        self, client_id: str, owner: str, holder: Holder, *, persistent: bool, has_claim: HasClaim
    ) -> None:
        """Queues the connection for the client id. Refuses if another user has a claim to it."""
        session, holders = self._sessions.get(client_id), self._holders.get(client_id, {})
        taken = session and session.owner != owner and has_claim(session.owner)
        if taken or any(other != owner for other in holders.values()):
            raise Refusal(Reason.NOT_AUTHORIZED, TAKEN)
        if persistent and not (session and session.expiry) and self.count() >= self._limits.sessions:
            raise self._limits.exceeded("sessions")
        holders[holder] = owner
        self._holders[client_id] = holders
        self._stop_timer(client_id)

    def take_over(self, client_id: str, holder: Holder, *, politely: bool = False) -> Steps[None]:
        """Closes the connections ahead in the queue. With `politely`, only those already leaving."""
        holders = self._holders[client_id]
        while (first := next(iter(holders))) is not holder and (first.leaving or not politely):
            yield from wait(first.hand_over)  # [MQTT-3.1.4-3]

    def claim(self, client_id: str, holder: Holder) -> Steps[Session | None]:
        """Takes over the client id, and returns its persistent session if the same user owns it."""
        yield from self.take_over(client_id, holder)
        return self.stored(client_id, self._holders[client_id][holder])

    def count(self) -> int:
        return len(self._sessions)

    def stored(self, client_id: str, owner: str) -> Session | None:
        session = self._sessions.get(client_id)
        return session if session and session.expiry and session.owner == owner else None

    def __iter__(self) -> Iterator[Session]:
        return iter(self._sessions.values())

    def get(self, client_id: str) -> Session | None:
        return self._sessions.get(client_id)

    def is_contested(self, client_id: str) -> bool:
        return len(self._holders.get(client_id, ())) > 1

    def release(self, client_id: str, holder: Holder) -> None:
        holders = self._holders.get(client_id, {})
        if holders.pop(holder, None) is not None and not holders:
            del self._holders[client_id]
            if session := self._sessions.get(client_id):
                self._expire_later(session)

    def open(self, session: Session, expiry: int) -> Steps[None]:
        """Registers the session under its client id. A new one that cannot be stored is refused."""
        earlier = self._sessions.get(session.client_id)
        was_stored = earlier is not None and earlier.expiry > 0
        self._sessions[session.client_id] = session
        session.expiry, session.expires_at = expiry, None
        if expiry:
            fresh = session is not earlier
            change = SaveSession(session.client_id, session.owner, expiry, None, fresh, session.adopted)
            if refusal := (yield from wait(partial(self._commit_opening, session, change))):
                raise Refusal(Reason.SERVER_UNAVAILABLE, refusal.text)
        elif was_stored:
            self._commit_unawaited(EndSession(session.client_id))

    def close(self, session: Session, expiry: int) -> None:
        """The client has left, and wants its session kept for `expiry` seconds."""
        if self._sessions.get(session.client_id) is not session:
            return
        if not expiry or not session.expiry:
            self._end(session)
            return
        session.expiry, session.expires_at = expiry, self._clock.now() + expiry
        self._commit_unawaited(SaveSession(session.client_id, session.owner, expiry, session.expires_at))
        if session.client_id not in self._holders:
            self._expire_later(session)

    def save(self, session: Session, subscriptions: list[Subscription]) -> Steps[Refusal | None]:
        if all(session.by_name.get(one.name) == one for one in subscriptions):
            return None

        def apply() -> None:
            for subscription in subscriptions:
                session.add(subscription)

        change = SaveSubscriptions(session.client_id, subscriptions, session.last_identifier)
        refusal: Refusal | None = yield from wait(partial(self._commit, session, change, apply))
        return refusal

    def save_grants(self, session: Session, grants: tuple[Grant, ...]) -> Steps[None]:
        """Stores the grants. A failure is ignored, since the client can present its tokens again."""
        if grants != session.grants:
            session.grants = grants
            yield from wait(partial(self._commit, session, SaveGrants(session.client_id, grants), ignore))

    def save_holder(self, session: Session, key: bytes) -> Steps[Refusal | None]:
        def apply() -> None:
            session.holder = key

        change = SaveHolder(session.client_id, key)
        refusal: Refusal | None = yield from wait(partial(self._commit, session, change, apply))
        return refusal

    def forget(self, session: Session, upstream_names: list[str]) -> Steps[None]:
        """Deletes subscriptions that the broker has dropped. A failure is harmless, and is ignored."""
        session.stale.difference_update(upstream_names)
        change = DropSubscriptions(session.client_id, upstream_names)
        yield from wait(partial(self._commit, session, change, ignore))

    def end_where(self, doomed: Callable[[Session], bool]) -> list[str]:
        """Ends the matching sessions that are offline, and returns their client ids."""
        ending = [one for one in self if doomed(one) and one.client_id not in self._holders]
        for session in ending:
            self._end(session)
        return [session.client_id for session in ending]

    def end(self, client_id: str, cause: Refusal) -> None:
        """Ends a session, and closes its connections."""
        for holder in reversed([*self._holders.get(client_id, ())]):
            holder.close(cause)
        if session := self._sessions.get(client_id):
            self._end(session)

    def erase_subscriptions(self, doomed: Callable[[str], bool]) -> None:
        """Deletes the stored subscriptions whose names match. A connected gate then tells its broker."""
        for session in filter(lambda one: one.expiry, self):
            for name in list(filter(doomed, session.by_name)):
                session.retire(name)
            if names := list(filter(doomed, session.stale)):
                self._commit_unawaited(DropSubscriptions(session.client_id, names))
                for holder in self._holders.get(session.client_id, ()):
                    holder.sweep()

    def retire_all_subscriptions(self) -> None:
        """Ends every subscription at once. Each gate tells the broker when its client is connected."""
        for session in self._sessions.values():
            session.unsubscribed.clear()
            for name in list(session.by_name):
                session.retire(name)

    def _write(self, change: SessionChange, done: Done[Refusal | None]) -> None:
        self._store.commit(change, done)

    def _commit(
        self, session: Session, change: SessionChange, apply: Callable[[], None], done: Done[Refusal | None]
    ) -> None:
        def committed(refusal: Refusal | None) -> None:
            if not refusal:
                apply()
            done(refusal)

        if session.expiry:
            self._write(change, committed)
        else:
            committed(None)

    def _commit_opening(self, session: Session, change: SaveSession, done: Done[Refusal | None]) -> None:
        def committed(refusal: Refusal | None) -> None:
            if refusal and change.fresh:
                session.expiry = 0
                self.close(session, 0)
            done(refusal if change.fresh else None)

        self._write(change, committed)

    def _commit_unawaited(self, change: SessionChange) -> None:
        def committed(refusal: Refusal | None) -> None:
            if refusal:
                self._incidents.report("session not stored", change.client_id, refusal.text)

        self._write(change, committed)

    def _expire_later(self, session: Session) -> None:
        if session.expires_at is None or session.expiry == NEVER_EXPIRES or session.client_id in self._timers:
            return
        left = max(0.0, session.expires_at - self._clock.now())
        self._timers[session.client_id] = self._clock.call_later(left, partial(self._end, session))

    def _stop_timer(self, client_id: str) -> None:
        if timer := self._timers.pop(client_id, None):
            timer.cancel()

    def _end(self, session: Session) -> None:
        del self._sessions[session.client_id]
        self._stop_timer(session.client_id)
        if session.expiry:
            self._commit_unawaited(EndSession(session.client_id))
