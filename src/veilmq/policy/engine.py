"""`Policy.decide` is the one decision that every delivery passes."""

from collections.abc import Callable
from dataclasses import dataclass

from veilmq.errors import Refusal, quoted
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.packets import Options
from veilmq.policy import verdicts
from veilmq.policy.access.directory import AnonymousAccess, Directory, DirectoryChange, PutAccounts
from veilmq.policy.access.principals import Principal, Reading
from veilmq.policy.changes import Mode, PolicyChange, PolicyState
from veilmq.policy.consent.attribution import Attribution
from veilmq.policy.consent.attribution_cache import AttributionCache
from veilmq.policy.consent.subject_changes import BeginErasure, PutTombstones
from veilmq.policy.consent.subjects import Subject
from veilmq.policy.outcomes import Others, Outcome, bare
from veilmq.policy.purposes.paths import covers
from veilmq.policy.revisions import NEVER
from veilmq.policy.stamping import Stamping
from veilmq.policy.topic_rules import TopicRules
from veilmq.policy.verdicts import Verdict
from veilmq.policy.views.minimiser import Minimiser
from veilmq.policy.wire.stamps import Stamp
from veilmq.policy.wire.syntax import notice_topic


@dataclass(frozen=True, slots=True)
class Via:
    """The subscription by which a message would come."""

    filter: str
    purpose: str | None
    options: Options


class Policy(Stamping):
    def __init__(
        self,
        state: PolicyState,
        guests: AnonymousAccess,
        time_of_day: Callable[[], float],
        *,
        prohibit_ancestors: bool = False,
        require_stamp: bool = False,
        observing: bool = False,
    ) -> None:
        super().__init__(state, time_of_day, prohibit_ancestors=prohibit_ancestors)
        self.directory = Directory(state.directory, guests)
        self.observing = observing
        """Whether purposes, consent and views are only judged, and not enforced."""
        self.unrecorded = False
        """True while the audit cannot be written."""
        self._last_counted_revision = state.last_counted_revision
        self._require_stamp = require_stamp
        self._revoked: set[str] = set()
        """Each revoked publisher as both versions of the stamp give it: by tag, and by name."""
        for name in self.directory.revoked:
            self._revoked.update((name, self.publisher_tag(name)))
        self._attribution_cache = AttributionCache(self.subjects)
        self.minimiser = Minimiser()

    def decide(
        self, reader: Principal, via: Via, topic: str, stamp: Stamp | None, live: bool = False
    ) -> Outcome:
        """Decides whether the reader gets this message now. After MINIMISED, the caller must apply the view.

        The call uses up no rate limit. UNRECORDED is no refusal: the message must wait and be decided again.
        `live` says that the broker cannot have kept the copy, which matters if it has no stamp of ours.
        """
        rules = self._topic_cache.get(topic) or self._look_up(topic)
        if rules.is_notice:
            is_own = topic == notice_topic(reader.name)
            return bare(verdicts.NOTICE if is_own else verdicts.NO_RIGHT, reader.name)
        readings = reader.readings.get(via.purpose) or reader.reading(via.purpose)
        if stamp is not None and self._is_current(rules, stamp):
            about, since = rules.present, stamp.revision
        else:
            rules = self.rules_for(topic)
            about = self._trace(rules, topic, stamp, live)
            if about.at_firing is not None and self._are_unrefusable(readings, about.at_firing.since):
                about = about.at_firing
            since = about.since
        subject: Subject | None = None
        if about.subjects or about.erased:
            subject = self._first_subject(about, since)
            if subject is None:
                return bare(verdicts.ERASED, reader.name, via.purpose)

        verdict = verdicts.NO_RIGHT if readings or via.purpose is None else verdicts.UNDECLARABLE
        purpose = via.purpose
        for scope, meant in readings:
            if (scope.plain_topics and topic[0] != "$") or scope.allows(
                topic, via.options.qos, False, via.filter
            ):
                verdict, purpose = self._weigh(reader, via, meant, rules, stamp), meant
                if verdict.allowed and (about is not rules.present or not rules.plain):
                    verdict = self.check_attribution(reader, meant, rules, stamp, about, since) or verdict
                if verdict.allowed:
                    break
        if self.observing:
            verdict = verdicts.OBSERVED.get(verdict, verdict)
        if rules.blinded_rules and verdict.allowed:
            verdict = self.matcher.objection(reader.holder, rules.blinded_rules) or verdict
        cannot_record = self.unrecorded and verdict.allowed and not self.observing
        if cannot_record and (subject or rules.reservation or about.views or rules.blinded_rules):
            verdict = verdicts.UNRECORDED
        if subject is None:
            return verdict, reader.name, purpose, None, 0, rules.reservation, ()
        others: Others = self._other_subjects(about) if len(about.subjects) > 1 else ()
        return verdict, reader.name, purpose, subject.counted_as, subject.revision, rules.reservation, others

    def attribution(self, topic: str, stamp: Stamp | None, live: bool = False) -> Attribution:
        rules = self._topic_cache.get(topic) or self._look_up(topic)
        if stamp is not None and self._is_current(rules, stamp):
            return rules.present
        return self._trace(self.rules_for(topic), topic, stamp, live)

    def is_erased(self, topic: str, stamp: Stamp | None) -> bool:
        """Whether an erasure withholds a stored message from every purpose."""
        about = self._trace(self.rules_for(topic), topic, stamp, False)
        about = about.at_firing or about
        return about.erased or (bool(about.subjects) and self._first_subject(about, about.since) is None)

    def stamp_on_arrival(self, topic: str, stamp: Stamp | None) -> Stamp | None:
        """The stamp for a live message that has to wait, so that it is not then taken to be of any age."""
        if stamp is None:
            return None if self._require_stamp else self.trial_stamp(topic)
        if self._is_foreign(stamp) and stamp.arrival is None:
            return stamp.having_arrived(self.trial_stamp(topic))
        return stamp

    def check_subscription(self, reader: Principal, via: Via) -> None:
        if via.filter == notice_topic(reader.name):
            return
        purposes = reader.purposes_for(via.filter, via.purpose, via.options.qos)
        if not purposes:
            text = reader.lacks("read", via.filter)
            if via.purpose and reader.purposes_for(via.filter, None, via.options.qos):
                text = f"{reader.name} may not declare the purpose {via.purpose!r} on {quoted(via.filter)}"
            raise Refusal(Reason.NOT_AUTHORIZED, text)
        for purpose in purposes if self.mode is not Mode.PUBLISH and not self.observing else ():
            part = (self._pauses and self._subscribe_check.first(via.filter, purpose)) or via.filter
            verdict = self.reservations.terms(part).judge(purpose)
            if not verdict.allowed:
                raise Refusal(Reason.NOT_AUTHORIZED, f"on {quoted(part)}, {verdict.words(purpose)}")

    def apply(self, change: PolicyChange, revision: int) -> None:
        self.revision = revision
        if isinstance(change, DirectoryChange):
            self.directory.apply(change, revision)
        else:
            self._amend(change, revision)
        if isinstance(change, PutAccounts):
            for name in self.directory.revoked.intersection(one.name for one in change.accounts):
                self._revoked.update((name, self.publisher_tag(name)))
        elif isinstance(change, BeginErasure | PutTombstones):
            self.minimiser.forget_payloads()
            self._attribution_cache.clear()
            self.unassigned_traffic.clear()

    def _is_current(self, rules: TopicRules, stamp: Stamp) -> bool:
        """Whether the topic's subjects and views are still those that the message was published under."""
        return (
            (stamp.trusted_state is rules.state or stamp.trusted_state == rules.state)
            and stamp.revision <= self.revision
            and (not rules.dated or rules.is_steady_between(stamp.time, self.time_of_day()))
        )

    def _is_foreign(self, stamp: Stamp) -> bool:
        highest = self._last_counted_revision if stamp.state is None else self.revision
        return stamp.foreign or stamp.revision > highest

    def _trace(self, rules: TopicRules, topic: str, stamp: Stamp | None, live: bool) -> Attribution:
        if stamp is not None and not self._is_foreign(stamp):
            return self._attribution_cache.own(rules, stamp, self.time_of_day())
        if live and rules.unassigned:  # No gateway saw it published.
            self._count_unassigned(topic)
        live_at = self.revision if live else None
        return self._attribution_cache.foreign(rules, stamp, live_at, self.time_of_day())

    def _first_subject(self, about: Attribution, since: int) -> Subject | None:
        """Returns the message's first subject, or None if any of its subjects has been erased since."""
        first: Subject | None = None
        for name, _ in about.subjects:
            subject = self.subjects.recent.get(name) or self.subjects.get(name)
            if since < subject.erased_at:
                return None
            first = first or subject
        return None if about.erased else first

    def _other_subjects(self, about: Attribution) -> Others:
        others = [self.subjects.get(name) for name, _ in about.subjects[1:]]
        return tuple([(one.counted_as, one.revision) for one in others])

    def _are_unrefusable(self, readings: tuple[Reading, ...], since: int) -> bool:
        return all(
            purpose is not None and not self.subjects.can_be_refused(purpose, since)
            for _, purpose in readings
        )

    def _weigh(
        self, reader: Principal, via: Via, purpose: str | None, rules: TopicRules, stamp: Stamp | None
    ) -> Verdict:
        """Checks the stamp, the publisher and the reservations."""
        if self._require_stamp and (stamp is None or self._is_foreign(stamp)):
            return verdicts.UNSTAMPED
        if stamp is not None:
            if stamp.revision < reader.since:
                return verdicts.SUSPENDED_THEN
            if stamp.publisher in self._revoked:
                return verdicts.REVOKED

        terms = rules.terms
        verdict = terms.known.get(purpose) or terms.judge(purpose)
        if not verdict.allowed:
            return verdict
        if stamp is not None:
            if stamp.terms is not terms and not stamp.terms.judge(purpose).allowed:
                return verdicts.NOT_THEN
            if stamp.fired is not None and not stamp.fired.terms.judge(purpose).allowed:
                return verdicts.NOT_THEN
            if stamp.narrowing is not None and not (purpose and covers(stamp.narrowing, purpose)):
                return verdicts.NARROWED
        if self._pauses and self._subscribe_check.first(via.filter, purpose):
            return verdicts.PAUSED
        return verdict

    def check_attribution(
        self,
        reader: Principal,
        purpose: str | None,
        rules: TopicRules,
        stamp: Stamp | None,
        about: Attribution,
        since: int,
    ) -> Verdict | None:
        """Checks consent and views. None leaves the reservations' verdict as it is."""
        if about.lost:
            return verdicts.RULE_UNKNOWN
        if purpose is None:
            if about.subjects or about.vacant:
                return verdicts.PERSONAL if about.subjects else verdicts.VACANT
            has_view = any(reader.may_declare_within(one.purpose) for one in about.views)
            return verdicts.VIEWED if has_view else None
        subjects = self.subjects
        may_be_unassigned = about.open_then is not None or about.open_now is not None
        unassigned = may_be_unassigned and self._is_unassigned(about, purpose, since)
        if unassigned and not about.grant_suffices:
            return verdicts.UNASSIGNED
        for name, attributed in about.subjects:
            subject = subjects.recent.get(name) or subjects.get(name)
            if _prohibits_part(purpose, rules, stamp) and subjects.can_be_refused(purpose, since, attributed):
                return verdicts.PERSONAL_PART_PROHIBITED
            if objection := subjects.objection(subject, purpose, since, attributed, unassigned):
                return verdicts.UNASSIGNED if unassigned and not subject.consents else objection
        return verdicts.MINIMISED if about.views and about.compiled_view(purpose) else None

    def _is_unassigned(self, about: Attribution, purpose: str, since: int) -> bool:
        for open_purposes, closed_at in (about.open_then, max(since, 1)), (about.open_now, NEVER - 1):
            is_closed = open_purposes is not None and not covers(open_purposes, purpose)
            if is_closed and self.subjects.can_be_refused(purpose, since, closed_at):
                return True
        return False


def _prohibits_part(purpose: str, rules: TopicRules, stamp: Stamp | None) -> bool:
    if purpose in rules.terms.partly_prohibited:
        return True
    while stamp is not None:
        if stamp.terms is not rules.terms and purpose in stamp.terms.partly_prohibited:
            return True
        stamp = stamp.fired
    return False
