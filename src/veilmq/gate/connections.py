"""Work across all connections: throttling CONNECTs, and reviewing rights after a change of users."""

from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple, assert_never

from veilmq.errors import Refusal
from veilmq.mqtt.ports import Clock
from veilmq.policy.access import directory
from veilmq.policy.access.accounts import ANONYMOUS, Grant
from veilmq.policy.access.principals import Principal
from veilmq.steps import Done

CONNECTS_PER_TURN = 4


class ConnectThrottle:
    """Handles a few CONNECTs per event-loop iteration, so that a reconnecting fleet delays no messages."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._passed = 0
        self._waiting: deque[Done[None]] = deque()

    def enter(self, done: Done[None]) -> None:
        if self._passed >= CONNECTS_PER_TURN:
            self._waiting.append(done)
            return
        if not self._passed:
            self._clock.call_later(0, self._next_turn)
        self._passed += 1
        done(None)

    def _next_turn(self) -> None:
        self._passed = 0
        while self._waiting and self._passed < CONNECTS_PER_TURN:
            self.enter(self._waiting.popleft())


REVIEWS_PER_TURN = 32


class Review(NamedTuple):
    renew: Callable[[], Refusal | None]
    """Refreshes the principal's rights. It sends nothing, so it is safe to call at any point."""
    follow_up: Callable[[Refusal | None], None]
    """Closes the connection if it was refused, or else updates its subscriptions at the broker."""


class ConnectionsByPrincipal:
    """Spreads a large review over several loop iterations. An active connection is renewed on demand."""

    def __init__(self) -> None:
        self._by_name: dict[str, dict[Principal, Review]] = {}
        self._by_client_id: dict[tuple[str, str], Principal] = {}
        self._overdue: deque[Principal] = deque()
        self._renewed: dict[Principal, Refusal | None] = {}
        """The renewed principals whose follow-up has not run yet."""
        self._afterwards: list[Callable[[], None]] = []
        self.is_reviewing = False

    def add(self, principal: Principal, review: Review) -> None:
        self._by_name.setdefault(principal.name, {})[principal] = review
        self._by_client_id[principal.name, principal.client_id] = principal

    def remove(self, principal: Principal) -> None:
        principal.catch_up()  # Its will must be checked against its current rights.
        principal.overdue = None
        self._renewed.pop(principal, None)
        if self.find(principal.name, principal.client_id) is principal:
            del self._by_client_id[principal.name, principal.client_id]
        connected = self._by_name.get(principal.name, {})
        if connected.pop(principal, None) and not connected:
            del self._by_name[principal.name]

    def find(self, name: str, client_id: str) -> Principal | None:
        return self._by_client_id.get((name, client_id))

    def review(self, change: directory.DirectoryChange, clock: Clock, *, closed_now: bool) -> None:
        """Must run in the loop iteration that applies the change, so that no message passes in between."""
        self._review([*self._touched_by(change), *self._named([ANONYMOUS] if closed_now else [])], clock)

    def review_all(self, clock: Clock) -> None:
        self._review(self._named(self._by_name), clock)

    def after_reviews(self, action: Callable[[], None]) -> None:
        """Runs the action when the reviews have ended. Call it only while `is_reviewing`."""
        self._afterwards.append(action)

    def _review(self, touched: list[Principal], clock: Clock) -> None:
        renew = self._renew
        newly = [one for one in touched if one.overdue is None]
        for principal in newly:
            principal.overdue = renew
            principal.readings.clear()
        if len(touched) <= REVIEWS_PER_TURN:
            for principal in touched:
                self._complete(principal)
            return
        self._overdue.extend(newly)
        if not self.is_reviewing:
            self.is_reviewing = True
            clock.call_later(0, partial(self._next_turn, clock))

    def _next_turn(self, clock: Clock) -> None:
        if not (self._renewed or self._overdue):
            self.is_reviewing = False
            while self._afterwards:
                self._afterwards.pop()()
            return
        clock.call_later(0, partial(self._next_turn, clock))
        for _ in range(REVIEWS_PER_TURN):
            if self._renewed:  # These connections are active, so they come first.
                self._complete(next(reversed(self._renewed)))
            elif self._overdue:
                self._complete(self._overdue.popleft())

    def _renew(self, principal: Principal) -> Refusal | None:
        if refusal := self._renewed.get(principal):
            return refusal
        principal.overdue = None
        refusal = self._renewed[principal] = self._by_name[principal.name][principal].renew()
        if refusal:
            principal.overdue = self._renew
        return refusal

    def _complete(self, principal: Principal) -> None:
        principal.catch_up()
        if principal in self._renewed:
            self._by_name[principal.name][principal].follow_up(self._renewed.pop(principal))

    def _touched_by(self, change: directory.DirectoryChange) -> list[Principal]:
        match change:
            case directory.PutAccounts(accounts):
                return self._named(account.name for account in accounts)
            case directory.RemoveAccount(name):
                return self._named([name])
            case directory.PutIssuer(issuer):
                anchors = {key.anchor for key in issuer.keys}
                return self._holding(
                    lambda one: one.issuer == issuer.name and (one.anchor not in anchors or bool(one.roles))
                )
            case directory.RemoveIssuer(name):
                return self._holding(lambda one: one.issuer == name)
            case directory.RevokeTokens(_, token_id):
                return self._holding(lambda one: token_id == one.id or token_id in one.revocable_by)
            case _:
                assert_never(change)

    def _named(self, names: Iterable[str]) -> list[Principal]:
        return [principal for name in names for principal in self._by_name.get(name, ())]

    def _holding(self, touched: Callable[[Grant], bool]) -> list[Principal]:
        return [
            principal
            for connected in self._by_name.values()
            for principal in connected
            if principal.grants and any(map(touched, principal.grants.values()))
        ]
