"""A connection's access rights, kept current as users change and as tokens are presented or expire."""

from collections.abc import Callable, Sequence
from math import inf

from veilmq.errors import Refusal, quoted
from veilmq.gate.admission import add_grants, verify_tokens
from veilmq.gate.connections import Review
from veilmq.gate.context import Services
from veilmq.gate.inbound.stamping import stamp_will
from veilmq.mqtt.codes import Reason, Violation
from veilmq.mqtt.packets import Connect, Publish
from veilmq.mqtt.ports import Timer
from veilmq.mqtt.properties import Properties, user_values
from veilmq.policy.access.accounts import Grant
from veilmq.policy.access.principals import Method, Principal
from veilmq.policy.wire.syntax import SYSTEM_PROPERTY, TOKEN_PROPERTY
from veilmq.sessions.model import Session
from veilmq.steps import Steps

LONGEST_SLEEP = 60
"""Timers use the monotonic clock, but tokens expire by the system clock, which may be set meanwhile."""


class Access:
    def __init__(
        self,
        services: Services,
        principal: Principal,
        end: Callable[[Refusal], None],
        sweep: Callable[[], None],
    ) -> None:
        self.per_packet = False
        """Whether each PUBLISH and SUBSCRIBE needs a token of its own."""
        self.generation = 0
        """A counter that rises whenever the rights may have changed."""
        self.will_is_forbidden = False
        self._services = services
        self._directory = services.policy.directory
        self._principal = principal
        self._end = end
        self._sweep = sweep
        self._bearers: dict[tuple[str, ...], Principal] = {}
        self._lapsed: list[Grant] = []
        """Grants that have expired only by a jump of the clock, and that return if the jump is corrected."""
        self._session: Session | None = None
        self.will: Publish | None = None
        self._timer: Timer | None = None

    def admit(self, connect: Connect) -> None:
        """Runs every access check that can refuse a client, before the client can take over a session."""
        services, principal = self._services, self._principal
        self._refresh()
        stored = services.sessions.stored(principal.client_id, principal.name)
        if stored and stored.grants and not connect.clean_start:
            self._restore_grants(stored)
        if connect.will and not stamp_will(services, principal, connect.will):
            connect.will = None  # The broker never has it, so no crash or takeover can publish it.
        self.will = connect.will
        shows_tokens = principal.method is Method.TOKEN and user_values(connect.properties, TOKEN_PROPERTY)
        self.per_packet = services.per_packet and bool(shows_tokens)
        services.connections.add(principal, Review(self._renew, self._follow_up))

    def enter(self, session: Session) -> Steps[None]:
        self._session = session
        self._principal.holder = session.holder
        session.login = self._principal
        yield from self._save()

    def save_holder_key(self, key: bytes) -> Steps[None]:
        """Stores a proven key in the session, so that its queue is not withheld after a reconnection."""
        assert self._session
        if key != self._session.holder:
            if refusal := (yield from self._services.sessions.save_holder(self._session, key)):
                raise refusal
            self._principal.holder = key
            self._sweep()

    def close(self) -> None:
        self._services.connections.remove(self._principal)
        if self._timer:
            self._timer.cancel()

    def known_bearer(self, properties: Properties) -> Principal | None:
        """The packet's principal, or None if its token must be verified first."""
        self._principal.catch_up()
        if not (tokens := self._tokens_in(properties)):
            return self._principal
        return self._bearers.get((*tokens, "", *user_values(properties, SYSTEM_PROPERTY)))

    def authorize_packet(self, properties: Properties) -> Steps[Principal]:
        """Verifies a packet's tokens, adds their grants to the connection, and returns the principal."""
        if bearer := self.known_bearer(properties):
            return bearer
        tokens, names = self._tokens_in(properties), user_values(properties, SYSTEM_PROPERTY)
        grants = yield from self.present(tokens, names)
        bearer = principal = self._principal
        if self.per_packet:
            bearer = Principal.bearing(grants, principal.client_id)
            self._directory.refresh(bearer, self._now())
        if all(grant.id in principal.grants for grant in grants):
            if len(self._bearers) >= self._services.limits.tokens:
                self._bearers.clear()
            self._bearers[(*tokens, "", *names)] = bearer
        return bearer

    def present(self, tokens: Sequence[str], system_names: Sequence[str] = ()) -> Steps[list[Grant]]:
        grants = yield from verify_tokens(self._services, tokens, system_names)
        if any(grant.id not in self._principal.grants for grant in grants):
            add_grants(self._principal, grants, self._services.limits)
            self._refresh()
            self.will_is_forbidden &= not self._may_leave_will()
            self._sweep()
            yield from self._save()
        self._principal.catch_up()
        return grants

    def _tokens_in(self, properties: Properties) -> list[str]:
        """The packet's tokens. An open server has no issuer to verify them with, so it ignores them."""
        tokens = user_values(properties, TOKEN_PROPERTY) if self._directory.closed else []
        if self.per_packet and not tokens:
            raise Violation(Reason.NOT_AUTHORIZED, f"each packet needs an {TOKEN_PROPERTY} (per_packet)")
        return tokens

    def _restore_grants(self, session: Session) -> None:
        """Restores a session's grants. Refuses if a subscription's token expired, to save its queue."""
        principal, now = self._principal, self._now()
        kept = [grant for grant in session.grants if not self._directory.withdrawn(grant)]
        presented = list(principal.grants.values())
        principal.grants = {grant.id: grant for grant in kept}
        add_grants(principal, presented, self._services.limits)
        self._refresh()
        lapsed = Principal(principal.name, Method.TOKEN, principal.client_id, user=principal.user)
        lapsed.assume(grant.rights for grant in kept if grant.has_expired(now))
        for subscription in session.by_name.values():
            if part := lapsed.reads_beyond(principal, subscription.filter, subscription.purpose):
                text = f"the token for {quoted(part)} has expired: renew it in CONNECT, or start clean"
                raise Refusal(Reason.NOT_AUTHORIZED, text)

    def _save(self) -> Steps[None]:
        if self._session:
            staying = tuple(one for one in (*self._principal.grants.values(), *self._lapsed) if one.stays)
            yield from self._services.sessions.save_grants(self._session, staying)

    def _renew(self) -> Refusal | None:
        """Refreshes the rights. A will outlasts its token's expiry, but not a revoked right."""
        refusal = self._try_refresh()
        self.will_is_forbidden = not self._may_leave_will()
        return refusal

    def _follow_up(self, refusal: Refusal | None) -> None:
        if refusal:
            self._end(refusal)
        else:
            self._sweep()

    def _may_leave_will(self) -> bool:
        will = self.will
        return will is None or self._principal.publish.allows(will.topic, will.qos, will.retain)

    def _review_expiry(self) -> None:
        now, held = self._now(), self._principal.grants.values()
        if any(one.has_expired(now) for one in held) or not all(one.has_expired(now) for one in self._lapsed):
            self._follow_up(self._try_refresh())
        else:
            self._watch_expiry()

    def _try_refresh(self) -> Refusal | None:
        try:
            self._refresh()
        except Refusal as refusal:
            return refusal
        return None

    def _refresh(self) -> None:
        self.generation += 1
        self._bearers.clear()
        principal = self._principal
        self._restore_lapsed()
        held = list(principal.grants.values())
        self._directory.refresh(principal, self._now())
        self._directory.check_client_id(principal)
        self._lapsed = [
            one
            for one in held
            if one.id not in principal.grants
            and not self._directory.objection(one, self._services.policy.certain_time())
        ]
        self._watch_expiry()

    def _restore_lapsed(self) -> None:
        """Restores the lapsed grants that have not been renewed, up to `limits.tokens`."""
        grants = self._principal.grants
        for one in self._lapsed:
            is_renewed = any(one.rights == other.rights for other in grants.values())
            if not is_renewed and len(grants) < self._services.limits.tokens:
                grants[one.id] = one

    def _watch_expiry(self) -> None:
        if self._timer:
            self._timer.cancel()
        ends = [grant.expires_at for grant in self._principal.grants.values() if grant.expires_at]
        if ends or self._lapsed:
            left = min(max(min(ends, default=inf) - self._now(), 0.001), LONGEST_SLEEP)
            self._timer = self._services.clock.call_later(left, self._review_expiry)

    def _now(self) -> float:
        return self._services.clock.time_of_day()
