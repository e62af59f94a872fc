"""The policy in force, and the one decision that every delivery passes."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol, assert_never

from veilmq.mqtt.cache import TopicCache
from veilmq.mqtt.codes import Reason, Refusal, quoted
from veilmq.mqtt.limits import Limits
from veilmq.mqtt.packets import Options
from veilmq.policy import changes, verdicts
from veilmq.policy.changes import Mode, PolicyChange, PolicyState, PurposeChange
from veilmq.policy.directory import Directory, DirectoryChange, Guests
from veilmq.policy.obstacles import Obstacles
from veilmq.policy.principals import Principal
from veilmq.policy.purposes import covers
from veilmq.policy.reservations import Reservation, Reservations
from veilmq.policy.terms import Stamp, Terms, shared_stamp
from veilmq.policy.verdicts import Verdict


class Via(Protocol):
    """The subscription by which a message would come."""

    @property
    def filter(self) -> str: ...

    @property
    def purpose(self) -> str | None: ...

    @property
    def options(self) -> Options: ...


class Request(NamedTuple):
    """A subscription that is only asked for, or asked about."""

    filter: str
    purpose: str | None
    options: Options = Options(1)


class Policy:
    def __init__(
        self,
        state: PolicyState,
        guests: Guests,
        *,
        prohibit_ancestors: bool = False,
        require_stamp: bool = False,
    ) -> None:
        self._require_stamp = require_stamp
        self.revision = state.revision
        self.directory = Directory(state.directory, guests)
        self.presubscriptions = state.presubscriptions
        self._revoked = self.directory.revoked
        self._snapshot = state.snapshot
        self._prohibit_ancestors = prohibit_ancestors
        self._terms: TopicCache[Terms] = TopicCache()
        self._set_mode(state.mode)
        self._replace_reservations(state.reservations, state.allow_without_reservation)

    def decide(self, reader: Principal, via: Via, topic: str, stamp: Stamp | None) -> Verdict:
        """May this reader have this message, by this subscription, now?"""
        readings = reader.readings.get(via.purpose) or reader.reading(via.purpose)
        refusal = None
        for scope, purpose in readings:
            if (scope.plain_topics and topic[0] != "$") or scope.allows(
                topic, via.options.qos, False, via.filter
            ):
                verdict = self._weigh(reader, via, topic, stamp, purpose)
                if verdict.allowed:
                    return verdict
                refusal = refusal or verdict
        return refusal or (verdicts.NO_RIGHT if readings or via.purpose is None else verdicts.UNDECLARABLE)

    def _weigh(
        self, reader: Principal, via: Via, topic: str, stamp: Stamp | None, purpose: str | None
    ) -> Verdict:
        if stamp is not None:
            if stamp.revision < reader.since:
                return verdicts.SUSPENDED_THEN
            if stamp.publisher in self._revoked:
                return verdicts.REVOKED

        terms = self._terms.get(topic) or self._look_up(topic)
        verdict = terms.known.get(purpose) or terms.judge(purpose)
        if not verdict.allowed:
            return verdict
        if stamp is not None:
            if stamp.terms is not terms and not stamp.terms.judge(purpose).allowed:
                return verdicts.NOT_THEN
            if stamp.narrowing is not None and not (purpose and covers(stamp.narrowing, purpose)):
                return verdicts.NARROWED
        elif self._require_stamp:
            return verdicts.UNSTAMPED
        if self._pauses and self._obstacles.first(via.filter, purpose):
            return verdicts.PAUSED
        return verdict

    def stamp(self, publisher: Principal, topic: str, narrowing: frozenset[str] | None = None) -> Stamp:
        terms = self._terms.get(topic) or self._look_up(topic)
        last = publisher.last_stamp
        if last and last.terms is terms and last.revision == self.revision and last.narrowing is narrowing:
            return last
        publisher.last_stamp = stamp = shared_stamp(publisher.name, terms, narrowing, self.revision)
        return stamp

    def check_subscription(self, reader: Principal, via: Via) -> None:
        purposes = reader.purposes_for(via.filter, via.purpose, via.options.qos)
        if not purposes:
            text = reader.lacks("read", via.filter)
            if via.purpose and reader.purposes_for(via.filter, None, via.options.qos):
                text = f"{reader.name} may not declare the purpose {via.purpose!r} on {quoted(via.filter)}"
            raise Refusal(Reason.NOT_AUTHORIZED, text)
        for purpose in purposes if self.mode is not Mode.PUBLISH else ():
            part = (self._pauses and self._obstacles.first(via.filter, purpose)) or via.filter
            verdict = self.reservations.terms(part).judge(purpose)
            if not verdict.allowed:
                raise Refusal(Reason.NOT_AUTHORIZED, f"on {quoted(part)}, {verdict.words(purpose)}")

    def check_change(self, change: PolicyChange, limits: Limits) -> None:
        match change:
            case changes.Reserve(reservation) if not self.reservations.get(reservation.filter):
                if len(self.reservations) >= limits.reservations:
                    raise limits.exceeded("reservations")
            case changes.Presubscribe(client_id, name, str()) if (
                client_id,
                name,
            ) not in self.presubscriptions:
                if len(self.presubscriptions) >= limits.presubscriptions:
                    raise limits.exceeded("presubscriptions")
            case changes.RestoreSnapshot() if self._snapshot is None:
                raise Refusal(Reason.IMPLEMENTATION_SPECIFIC_ERROR, "there is no snapshot: PERSIST makes one")

    def apply(self, change: PolicyChange, revision: int) -> None:
        self.revision = revision
        if isinstance(change, DirectoryChange):
            self.directory.apply(change, revision)
        else:
            self._apply_to_purposes(change)

    def _apply_to_purposes(self, change: PurposeChange) -> None:
        allow_without_reservation = self.reservations.allow_without_reservation
        match change:
            case changes.Reserve(reservation):
                self.reservations.put(reservation.filter, reservation)
                self._forget(reservation.filter)
            case changes.Unreserve(topic_filter):
                self.reservations.remove(topic_filter)
                self._forget(topic_filter)
            case changes.Presubscribe(client_id, name, purpose):
                if purpose is None:
                    self.presubscriptions.pop((client_id, name), None)
                else:
                    self.presubscriptions[client_id, name] = purpose
            case changes.SetMode(mode):
                self._set_mode(mode)
            case changes.SetAllowWithoutReservation(allow):
                self.reservations.allow_without_reservation = allow
                self._forget_all()
            case changes.Clear():
                self.presubscriptions.clear()
                self._replace_reservations((), allow_without_reservation)
            case changes.TakeSnapshot():
                self._snapshot = self.reservations.values()
            case changes.RestoreSnapshot():
                self._replace_reservations(self._snapshot or (), allow_without_reservation)
            case _:
                assert_never(change)

    def _look_up(self, topic: str) -> Terms:
        return self._terms.put(topic, self.reservations.terms(topic))

    def _set_mode(self, mode: Mode) -> None:
        self.mode = mode
        self._pauses = mode is Mode.SUBSCRIBE

    def _replace_reservations(self, reservations: Iterable[Reservation], allow_without: bool) -> None:
        self.reservations = Reservations(
            reservations, allow_without_reservation=allow_without, prohibit_ancestors=self._prohibit_ancestors
        )
        self._forget_all()

    def _forget(self, topic_filter: str) -> None:
        self._terms.forget(topic_filter)
        self._obstacles.changed(topic_filter)

    def _forget_all(self) -> None:
        self._terms.clear()
        self._obstacles = Obstacles(self.reservations)
