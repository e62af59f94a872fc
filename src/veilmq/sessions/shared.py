"""The session registry of a cluster. The store has all sessions, and memory only the connected ones."""

import secrets
from collections.abc import Callable
from functools import partial

from veilmq.errors import Refusal
from veilmq.limits import Limits
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.packets import NEVER_EXPIRES
from veilmq.mqtt.ports import Clock, Incidents
from veilmq.sessions.local import TAKEN, HasClaim, Holder, SessionRegistry
from veilmq.sessions.model import Claim, Claimed, Found, Release, Session, SessionChange, Store
from veilmq.steps import Done, Steps, wait

RETRY_SECONDS = 2

Find = Callable[[str, Done[Found | Refusal]], None]


class SharedSessionRegistry(SessionRegistry):
    def __init__(
        self, run: str, find: Find, store: Store, limits: Limits, clock: Clock, incidents: Incidents
    ) -> None:
        super().__init__((), store, limits, clock, incidents)
        self.in_store = 0
        """The number of sessions in the store when they were last counted."""
        self._run = run
        self._find = find
        self._just_found = Found(None)
        self._seen: dict[Holder, str | None] = {}
        self._claims: dict[str, tuple[Holder, str]] = {}
        """For each client id: the connection that has the claim, and its ticket."""

    def fetch(self, client_id: str) -> Steps[None]:
        self._just_found = found = yield from self._look_up(client_id)
        if client_id not in self._holders:
            self._remember(client_id, found.session)

    def apply_for(
        self, client_id: str, owner: str, holder: Holder, *, persistent: bool, has_claim: HasClaim
    ) -> None:
        """Must be called in the loop iteration in which `fetch` ends."""
        if self._just_found.connected_elsewhere_as not in (None, owner):
            raise Refusal(Reason.NOT_AUTHORIZED, TAKEN)
        super().apply_for(client_id, owner, holder, persistent=persistent, has_claim=has_claim)
        self._seen[holder] = self._just_found.ticket

    def claim(self, client_id: str, holder: Holder) -> Steps[Session | None]:
        """Claims the client id in the store, so that writes by a connection on another gateway fail."""
        yield from self.take_over(client_id, holder)
        owner, ticket = self._holders[client_id][holder], secrets.token_hex(8)
        self._claims[client_id] = holder, ticket
        claim = Claim(client_id, ticket, owner, self._run, self._seen[holder])
        if refusal := (yield from wait(partial(self._store.commit, claim))):
            raise Refusal(Reason.SERVER_UNAVAILABLE, refusal.text)
        self._remember(client_id, (yield from self._look_up(client_id)).session)
        return self.stored(client_id, owner)

    def count(self) -> int:
        return max(self.in_store, len(self._sessions))

    def close(self, session: Session, expiry: int) -> None:
        """Only notes the expiry. `release` stores it."""
        session.expiry = session.expiry and expiry
        session.expires_at = self._clock.now() + expiry

    def release(self, client_id: str, holder: Holder) -> None:
        self._seen.pop(holder, None)
        claimant, ticket = self._claims.get(client_id, (None, ""))
        if claimant is holder:
            del self._claims[client_id]
            left = self._sessions.get(client_id) or Session(client_id, "")
            self._give_up(Release(client_id, ticket, left.owner, left.expiry, left.expires_at))
        super().release(client_id, holder)
        if client_id not in self._holders:
            self._sessions.pop(client_id, None)

    def _look_up(self, client_id: str) -> Steps[Found]:
        found: Found | Refusal = yield from wait(partial(self._find, client_id))
        if isinstance(found, Refusal):
            raise Refusal(*found.parts)
        return found

    def _remember(self, client_id: str, session: Session | None) -> None:
        ends = session.expires_at if session and session.expiry != NEVER_EXPIRES else None
        if session and (ends is None or ends > self._clock.now()):
            self._sessions[client_id] = session
        else:
            self._sessions.pop(client_id, None)

    def _write(self, change: SessionChange, done: Done[Refusal | None]) -> None:
        holder, ticket = self._claims.get(change.client_id, (None, ""))

        def committed(refusal: Refusal | None) -> None:
            done(refusal)
            if holder and refusal and refusal.code == Reason.SESSION_TAKEN_OVER:
                holder.hand_over(lambda _: None)

        self._store.commit(Claimed(change.client_id, ticket, change), committed)

    def _give_up(self, release: Release) -> None:
        """Stores the release, with retries. Until then, the client id counts as connected here."""

        def committed(refusal: Refusal | None) -> None:
            if refusal and refusal.code != Reason.SESSION_TAKEN_OVER:
                self._clock.call_later(RETRY_SECONDS, partial(self._give_up, release))

        self._store.commit(release, committed)

    def _expire_later(self, session: Session) -> None:
        """Does nothing, since the shared store expires sessions itself."""
