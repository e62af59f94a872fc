"""Judges a message for each of a reader's subscriptions, and builds the copies to send."""

from collections.abc import Sequence
from typing import Final

from veilmq.gate.context import Context
from veilmq.gate.outbound.delivery import Delivery
from veilmq.gate.outbound.retries import FaultExtent
from veilmq.mqtt.packets import Publish, aged
from veilmq.policy import verdicts
from veilmq.policy.outcomes import Outcome, overruled, purpose_of, verdict_of
from veilmq.policy.views.minimiser import Sample, allowance_of, publication_time, with_payload
from veilmq.policy.views.transformation import Transformation
from veilmq.policy.views.view import CompiledView
from veilmq.sessions.model import Subscription

MAX_SHOWN: Final = 4096
TRIAL_TOPIC: Final = "veilmq-trial"


class OutgoingCopy:
    """One PUBLISH for the reader. Subscriptions that would get the same payload share it."""

    def __init__(self, outcome: Outcome, shown: Publish, via: Subscription) -> None:
        self.outcome = outcome
        self.via = via
        """The first subscription, to which `outcome` belongs."""
        self.shown = shown
        self.properties = shown.properties
        self.identifiers: list[int] = []
        self.qos = 0
        self.due = 0
        """When `--every` allows the copy to be sent, in microseconds, if it came too early."""

    def add(self, via: Subscription) -> None:
        self.identifiers.append(via.identifier)
        self.qos = max(self.qos, via.options.qos)
        if via.client_identifier:
            named = [*self.properties.get("subscription_identifiers", ()), via.client_identifier]
            self.properties = {**self.properties, "subscription_identifiers": named}


class Judgement:
    """What a reader gets of one message. Copies are keyed by a view's payload, or None for the original."""

    def __init__(self) -> None:
        self.copies: dict[bytes | None, OutgoingCopy] = {}
        self.early: dict[tuple[bytes | None, int], OutgoingCopy] = {}
        """The copies that `--every` holds back, keyed by payload and due time."""
        self.refusal: Outcome | None = None
        self.unrecorded = False
        """Whether the message has to wait until the audit can record it."""
        self.expiry_is_in_doubt = False
        self.unfinished: Transformation | None = None
        """The view transformation to wait for, if it could not finish in this loop iteration."""


class Judge:
    def __init__(self, context: Context) -> None:
        self._reader = context.principal
        self._session = context.session
        self._policy = context.services.policy
        self._minimiser = context.services.policy.minimiser
        self._pacer = context.services.pacer
        self._clock = context.services.clock
        self._shown: dict[tuple[int, str], int] = {}
        """When each thinned topic's last sent message was published, for Retain As Published."""

    def judge(self, delivery: Delivery, named: Sequence[int]) -> Judgement:
        message, policy, judgement = delivery.message, self._policy, Judgement()
        if delivery.expires_at is not None:
            message = aged(message, delivery.expires_at, self._clock.now())
        live = delivery.live_at == policy.revision
        for identifier in named:
            via = self._via(identifier, delivery.dup)
            if via is None:
                continue
            outcome = policy.decide(self._reader, via, message.topic, message.stamp, live)
            verdict = verdict_of(outcome)
            judgement.expiry_is_in_doubt |= verdict is verdicts.EXPIRY_IN_DOUBT
            if verdict is verdicts.UNRECORDED:
                judgement.unrecorded = True
            elif verdict is verdicts.MINIMISED:
                view = policy.attribution(message.topic, message.stamp, live).compiled_view(
                    purpose_of(outcome)
                )
                assert view is not None
                self._minimise(judgement, delivery, message, via, outcome, view)
            else:
                _note(judgement, None, outcome, message, via)
            if judgement.unrecorded or judgement.unfinished is not None:
                break
        return judgement

    def extent_of_fault(self, delivery: Delivery) -> FaultExtent:
        """Finds how far an error reaches, by judging trial messages on the same topic and on another."""
        vias = [via for one in delivery.identifiers if (via := self._via(one, delivery.dup))]
        for extent, topic in (FaultExtent.MESSAGE, delivery.message.topic), (FaultExtent.TOPIC, TRIAL_TOPIC):
            try:
                stamp = self._policy.trial_stamp(topic)
                for via in vias:
                    purpose = purpose_of(self._policy.decide(self._reader, via, topic, stamp))
                    if view := self._policy.attribution(topic, stamp).compiled_view(purpose):
                        view.apply(b"{}")
            except Exception:
                continue
            return extent
        return FaultExtent.EVERYTHING

    def _via(self, identifier: int, resent: bool) -> Subscription | None:
        return self._session.by_identifier.get(identifier) or self._session.stand_in(identifier, resent)

    def _minimise(
        self,
        judgement: Judgement,
        delivery: Delivery,
        message: Publish,
        via: Subscription,
        outcome: Outcome,
        view: CompiledView,
    ) -> None:
        verdict = verdicts.MINIMISED
        payload: bytes | None = message.payload
        if payload and view.changes_payload:  # An empty payload only clears a retained message.
            transformation = self._transform(delivery, view)
            if not transformation.done:
                judgement.unfinished = transformation
                return
            payload = transformation.result
        shown = with_payload(message, payload) if payload is not None and view.changes_payload else message
        due = self._thin(delivery, via, view, shown) if view.every and payload is not None else None
        if payload is None:
            verdict = verdicts.UNREADABLE
        elif due is not None:
            verdict = verdicts.THINNED
        key = None if shown is message else shown.payload
        if self._policy.observing:
            verdict = verdicts.OBSERVED.get(verdict, verdicts.NOT_MINIMISED)
            _note(judgement, None, overruled(outcome, verdict), message, via)
        elif due is None:
            _note(judgement, key, overruled(outcome, verdict), shown, via)
        else:
            copy = judgement.early.setdefault(
                (key, due), OutgoingCopy(overruled(outcome, verdict), shown, via)
            )
            judgement.refusal = judgement.refusal or copy.outcome
            copy.due = due
            copy.add(via)
            if delivery.retain and not delivery.is_last_state:
                self._add_sample(judgement, delivery, via, view)

    def _transform(self, delivery: Delivery, view: CompiledView) -> Transformation:
        begun = delivery.transformations = delivery.transformations or {}
        transformation = begun.get(view)
        if transformation is None:
            self._pacer.charge(len(delivery.message.payload) // 64, self._clock)
            transformation = begun[view] = self._minimiser.transformation(view, delivery.message.payload)
        if error := transformation.error:
            transformation.error = None
            raise error
        if not transformation.done and transformation.is_small and self._pacer.has_time():
            self._pacer.charge(transformation.advance(), self._clock)
        return transformation

    def _thin(self, delivery: Delivery, via: Subscription, view: CompiledView, shown: Publish) -> int | None:
        """Applies `--every`. Returns None if the message may be sent now, or else the time when it may."""
        minimiser, allowance = self._minimiser, allowance_of(self._reader, view, shown.topic)
        if not shown.payload:
            minimiser.forget_sample(allowance)
            return None
        now = self._policy.instant()
        at = delivery.published_at = delivery.published_at or publication_time(delivery.message) or now
        # Without Retain As Published, only the answer to a new subscription has the flag.
        is_last = delivery.is_last_state or (delivery.retain and not via.options.retain_as_published)
        due = minimiser.downsampler.claim(allowance, at, view.every, now, is_last=is_last)
        if due is None and not self._policy.observing:
            minimiser.keep_sample(allowance, Sample(shown, at, delivery.expires_at))
            self._note_shown(via, shown.topic, at)
        return due

    def _add_sample(
        self, judgement: Judgement, delivery: Delivery, via: Subscription, view: CompiledView
    ) -> None:
        """Replaces a retained message that is not due with the sample that this period already allowed."""
        policy, topic, now = self._policy, delivery.message.topic, self._clock.now()
        sample = self._minimiser.sample(allowance_of(self._reader, view, topic))
        if sample is None or sample.published_at > delivery.published_at:
            return
        has_expired = sample.expires_at is not None and sample.expires_at < now
        if has_expired or self._shown.get((via.identifier, topic)) == sample.published_at:
            return
        stamp = sample.shown.stamp
        outcome = policy.decide(self._reader, via, topic, stamp)
        same = policy.attribution(topic, stamp).compiled_view(purpose_of(outcome))
        if verdict_of(outcome) is verdicts.MINIMISED and same is not None and same.views == view.views:
            _note(judgement, sample.shown.payload, outcome, aged(sample.shown, sample.expires_at, now), via)
            self._note_shown(via, topic, sample.published_at)

    def _note_shown(self, via: Subscription, topic: str, published_at: int) -> None:
        if via.options.retain_as_published:
            if len(self._shown) >= MAX_SHOWN:
                self._shown.clear()
            self._shown[via.identifier, topic] = published_at


def _note(
    judgement: Judgement, key: bytes | None, outcome: Outcome, shown: Publish, via: Subscription
) -> None:
    if not verdict_of(outcome).allowed:
        judgement.refusal = judgement.refusal or outcome
        return
    copy = judgement.copies.get(key)
    if copy is None:
        copy = judgement.copies[key] = OutgoingCopy(outcome, shown, via)
    copy.add(via)
