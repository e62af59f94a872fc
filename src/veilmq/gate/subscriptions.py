"""SUBSCRIBE and UNSUBSCRIBE, and keeping the broker's subscriptions in step with the gate's."""

import hashlib
import json
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace

from veilmq.errors import Refusal
from veilmq.gate.access import Access
from veilmq.gate.context import Context
from veilmq.mqtt.codes import FAILURE, Reason, Violation, describe, fitting, malformed, protocol_error
from veilmq.mqtt.packets import (
    MAX_PACKET_ID,
    SEND_NO_RETAINED,
    Options,
    Suback,
    Subscribe,
    Unsuback,
    Unsubscribe,
)
from veilmq.mqtt.properties import Properties
from veilmq.mqtt.topics import has_wildcard, join_share, split_share
from veilmq.policy.access.principals import Principal
from veilmq.policy.engine import Via
from veilmq.policy.wire.commands import ParsedFilter
from veilmq.policy.wire.syntax import PURPOSE_PROPERTY, PURPOSES_PROPERTY, bad_syntax, property_name
from veilmq.sessions.model import Subscription
from veilmq.steps import Done, Steps, wait

MAX_FILTERS_PER_PACKET = 10_000
BATCH = 32
FILTERS_PER_UNSUBSCRIBE = 4
"""Hosted brokers take as few as eight filters in a packet, and each may go in two spellings."""

Result = int | Refusal


class Subscriptions:
    def __init__(self, context: Context, access: Access, packet_ids_in_use: Collection[int]) -> None:
        self._context = context
        self._access = access
        self._session = context.session
        self._sessions = context.services.sessions
        self._parser = context.services.parser
        self._packet_ids_in_use = packet_ids_in_use

    def subscribe(self, packet: Subscribe) -> Steps[None]:
        _check_count(len(packet.requests))
        try:
            bearer = yield from self._access.authorize_packet(packet.properties)
        except Refusal as refusal:
            refusals: list[Result] = [refusal] * len(packet.requests)
            self._context.client.send(Suback(packet.packet_id, *self._answer(refusals, "SUBACK")))
            return
        planned: dict[str, Subscription] = {}
        added: set[str] = set()
        plans: list[Subscription | Refusal] = []
        for text, options in packet.requests:
            try:
                plan = self._plan(text, options, packet.properties, planned, bearer)
                if plan.name not in self._session.by_name and plan.name not in added:
                    if len(self._session.by_name) + len(added) >= self._context.services.limits.subscriptions:
                        raise self._context.services.limits.exceeded("subscriptions")
                    added.add(plan.name)
                planned[plan.name] = plan
                plans.append(plan)
            except Refusal as refusal:
                plans.append(refusal)
        yield from self._leave(self._groups_left_by(planned.values()))
        results = yield from self._establish(list(planned.values()))
        outcomes = [one if isinstance(one, Refusal) else _capped(results[one.name], one) for one in plans]
        self._context.client.send(Suback(packet.packet_id, *self._answer(outcomes, "SUBACK")))
        yield from self._drop_stale()

    def unsubscribe(self, packet: Unsubscribe) -> Steps[None]:
        _check_count(len(packet.filters))
        leaving: dict[str, Subscription] = {}
        outcomes: list[Result] = []
        for text in packet.filters:
            try:
                subscription = self._find(text)
            except Refusal as refusal:
                outcomes.append(refusal)
                continue
            if subscription and subscription.name not in leaving:
                leaving[subscription.name] = subscription
                outcomes.append(Reason.SUCCESS)
            elif self._session.adopted:
                self._session.stale.add(text)
                outcomes.append(Reason.SUCCESS)
            else:
                outcomes.append(Reason.NO_SUBSCRIPTION_EXISTED)
        yield from self._leave(leaving.values())
        if self._session.adopted:
            yield from self._drop_stale()
        self._context.client.send(Unsuback(packet.packet_id, *self._answer(outcomes, "UNSUBACK")))

    def sweep(self) -> Steps[None]:
        """Updates the broker's subscriptions after changes that did not come from this client."""
        regrouped = [
            replace(subscription, upstream_name=upstream_name)
            for subscription in self._session.by_name.values()
            if (upstream_name := self._upstream_name(subscription.name, subscription.purpose))
            != subscription.upstream_name
        ]
        yield from self._establish(regrouped)
        yield from self._drop_stale()

    def renew(self, outdated: Callable[[str], bool]) -> Steps[None]:
        """Subscribes again to the filters that the broker may hold in another spelling."""
        again = [
            replace(one, options=one.options._replace(retain_handling=SEND_NO_RETAINED))
            for one in self._session.by_name.values()
            if outdated(one.upstream_name)
        ]
        for answer in (yield from self._request(self._packets_for(again))):
            if (reason := answer.reasons[0]) >= FAILURE:
                text = f"the broker would not renew a subscription: {describe(reason)}"
                self._context.report("subscription refused", text)

    def _leave(self, subscriptions: Collection[Subscription]) -> Steps[None]:
        """Unsubscribes. The gate keeps each until the UNSUBACK, to judge the messages that precede it."""
        gone = yield from self._unsubscribe_upstream([one.upstream_name for one in subscriptions])
        for subscription in subscriptions:
            self._session.leave(subscription)
        if gone:
            yield from self._sessions.forget(self._session, gone)

    def _groups_left_by(self, planned: Collection[Subscription]) -> list[Subscription]:
        """The shared subscriptions whose purpose changes. They leave first, so no message is lost."""
        return [
            earlier
            for new in planned
            if (earlier := self._session.by_name.get(new.name))
            and earlier.purpose != new.purpose
            and earlier.upstream_name != new.upstream_name
        ]

    def _plan(
        self,
        text: str,
        options: Options,
        properties: Properties,
        planned: dict[str, Subscription],
        bearer: Principal,
    ) -> Subscription:
        context, syntax = self._context, self._parser.syntax
        named = [(property_name(name), value) for name, value in properties.get("user_properties", ())]
        declared = [value for name, value in named if name == PURPOSE_PROPERTY]
        interest = self._presubscribed(self._interest(text, declared))
        if syntax.keyword_of(interest.filter) == syntax.publish:
            raise bad_syntax(f"{syntax.publish} is for PUBLISH: use {syntax.subscribe}")
        if not interest.purpose and any(name == PURPOSES_PROPERTY for name, _ in named):
            raise bad_syntax(f"on SUBSCRIBE, the property is {PURPOSE_PROPERTY!r}, not {PURPOSES_PROPERTY!r}")
        if interest.group and options.no_local:
            raise protocol_error("a shared subscription cannot have No Local")
        context.services.limits.check_topic(interest.name)
        try:
            context.services.policy.check_subscription(
                bearer, Via(interest.filter, interest.purpose, options)
            )
        except Refusal as refusal:
            self._session.note_refusal(interest.filter, interest.purpose, refusal.text)
            raise
        if interest.purpose and context.services.policy.subjects.catalog.lacks(interest.purpose):
            text = f"{interest.purpose!r} is not in the catalog: see `veilmq explain`"
            context.report("unknown purpose", text)
        if interest.group and not context.capabilities.shared:
            raise Refusal(Reason.SHARED_SUBSCRIPTIONS_NOT_SUPPORTED, "the broker has no shared subscriptions")
        if has_wildcard(interest.filter) and not context.capabilities.wildcards:
            text = "the broker has no wildcard subscriptions"
            raise Refusal(Reason.WILDCARD_SUBSCRIPTIONS_NOT_SUPPORTED, text)
        if interest.group:
            options = options._replace(retain_handling=SEND_NO_RETAINED)  # Mosquitto 2.0 would send them.
        if context.client.bridge and not context.client.v5:
            options = options._replace(no_local=not interest.group, retain_as_published=True)
        # A replacement keeps the identifier, so that what is already queued is judged and not lost.
        earlier = planned.get(interest.name) or self._session.by_name.get(interest.name)
        return Subscription(
            name=interest.name,
            filter=interest.filter,
            upstream_name=self._upstream_name(interest.name, interest.purpose),
            purpose=interest.purpose,
            options=options,
            identifier=earlier.identifier if earlier else self._session.new_identifier(),
            client_identifier=next(iter(properties.get("subscription_identifiers", ())), None),
        )

    def _interest(self, text: str, declared: list[str]) -> ParsedFilter:
        if not self._parser.declares_purpose(text):
            try:
                self._parser.interest(text)
            except Refusal as refusal:
                raise malformed(refusal.text) from None
        return self._parser.interest(text, declared)

    def _find(self, text: str) -> Subscription | None:
        name, by_name = self._interest(text, []).name, self._session.by_name
        presubscribed = by_name.get(self._parser.syntax.unescape(name))
        return by_name.get(name) or (presubscribed if presubscribed and presubscribed.purpose else None)

    def _presubscribed(self, interest: ParsedFilter) -> ParsedFilter:
        if interest.purpose:
            return interest
        # HivePBAC's client follows its presubscription with the filter still spelt in HASH and PLUS.
        policy, session = self._context.services.policy, self._session
        for topic_filter in (interest.filter, self._parser.syntax.unescape(interest.filter)):
            for name in (join_share(interest.group, topic_filter), topic_filter):
                if purpose := policy.presubscribed(session.client_id, name, session.owner):
                    return ParsedFilter(interest.group, topic_filter, purpose)
        return interest

    def _upstream_name(self, name: str, purpose: str | None) -> str:
        """The name at the broker. Only members that are judged alike share a group, so none loses out."""
        group, topic_filter = split_share(name)
        if group is None:
            return name
        principal = self._context.principal
        holder = [principal.holder.hex()] if principal.holder else []
        standing = json.dumps([purpose, principal.read_rights_on(topic_filter, purpose), *holder])
        digest = hashlib.blake2b(standing.encode(), digest_size=12).hexdigest()
        return join_share(f"{group}-{digest}", topic_filter)

    def _establish(self, subscriptions: list[Subscription]) -> Steps[dict[str, Result]]:
        """Stores the subscriptions, sends them to the broker, and undoes those that it refuses."""
        if not subscriptions:
            return {}
        session = self._session
        earlier = {new.name: session.by_name.get(new.name) for new in subscriptions}
        if refusal := (yield from self._sessions.save(session, subscriptions)):
            return dict.fromkeys(earlier, refusal)
        packets = self._packets_for(subscriptions)
        results: dict[str, Result] = {}
        restored: list[Subscription] = []
        for new, answer in zip(subscriptions, (yield from self._request(packets)), strict=True):
            results[new.name] = reason = answer.reasons[0]
            if reason >= FAILURE:
                text = answer.properties.get("reason_string", describe(reason))
                results[new.name] = Refusal(reason, f"the broker refused the subscription: {text}")
                if session.by_name.get(new.name) == new != earlier[new.name]:
                    session.retire(new.name)
                    if previous := earlier[new.name]:
                        restored.append(previous)
        if restored:
            yield from self._sessions.save(session, restored)
        return results

    def _packets_for(self, subscriptions: list[Subscription]) -> list[Subscribe]:
        """Builds one SUBSCRIBE each, since a packet has a single identifier for all its filters."""
        packets, capabilities = [], self._context.capabilities
        for packet_id, one in zip(self._free_packet_ids(), subscriptions, strict=False):
            # MQTT has a broker lower the QoS itself, but AWS IoT Core would never answer.
            options = one.options._replace(qos=min(one.options.qos, capabilities.maximum_qos))
            packet = Subscribe(packet_id, [(one.upstream_name, options)])
            if capabilities.identifiers:
                packet.properties = {"subscription_identifiers": [one.identifier]}
            packets.append(packet)
        return packets

    def _drop_stale(self) -> Steps[None]:
        if gone := (yield from self._unsubscribe_upstream(sorted(self._session.stale))):
            yield from self._sessions.forget(self._session, gone)

    def _unsubscribe_upstream(self, names: list[str]) -> Steps[list[str]]:
        """Returns the names that the broker dropped. The others stay stale, and are retried later."""
        size = FILTERS_PER_UNSUBSCRIBE
        batches = (names[start : start + size] for start in range(0, len(names), size))
        packets = [Unsubscribe(*pair) for pair in zip(self._free_packet_ids(), batches, strict=False)]
        reasons: list[int] = []
        for packet, answer in zip(packets, (yield from self._request(packets)), strict=True):
            reasons += answer.reasons[: len(packet.filters)]  # Any more are for second spellings.
        return [name for name, reason in zip(names, reasons, strict=True) if reason < FAILURE]

    def _request(self, packets: Sequence[Subscribe | Unsubscribe]) -> Steps[list[Suback | Unsuback]]:
        """Sends the packets in batches, and lets other clients run in between."""
        answers: list[Suback | Unsuback] = []
        for start in range(0, len(packets), BATCH):
            if start:
                yield from wait(self._next_turn)
            answers += yield from self._context.link.request(packets[start : start + BATCH])
        return answers

    def _next_turn(self, done: Done[None]) -> None:
        self._context.services.clock.call_later(0, lambda: done(None))

    def _free_packet_ids(self) -> Iterator[int]:
        return (number for number in range(MAX_PACKET_ID, 0, -1) if number not in self._packet_ids_in_use)

    def _answer(self, outcomes: list[Result], packet: str) -> tuple[list[int], Properties]:
        reasons = [fitting(one.code, packet) if isinstance(one, Refusal) else one for one in outcomes]
        refusals = [one.text for one in outcomes if isinstance(one, Refusal)]
        if not refusals:
            return reasons, {}
        text = refusals[0] + (f" (and {len(refusals) - 1} more refused)" if len(refusals) > 1 else "")
        self._context.report("subscription refused", text)
        return reasons, {"reason_string": text}


def _capped(outcome: Result, plan: Subscription) -> Result:
    """Caps the granted QoS at what this entry asked for, since a packet may repeat a filter."""
    return outcome if isinstance(outcome, Refusal) else min(outcome, plan.options.qos)


def _check_count(filters: int) -> None:
    if filters > MAX_FILTERS_PER_PACKET:
        raise Violation(Reason.QUOTA_EXCEEDED, f"a packet may hold at most {MAX_FILTERS_PER_PACKET} filters")
