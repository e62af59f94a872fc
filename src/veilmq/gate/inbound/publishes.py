"""Handles a client's PUBLISH packets. Each is stamped and forwarded, run as a command, or refused."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from veilmq.errors import Refusal
from veilmq.gate.access import Access
from veilmq.gate.context import Context
from veilmq.gate.inbound import commands
from veilmq.gate.inbound.stamping import read_narrowing, stamp
from veilmq.gate.inbound.window import InboundWindow
from veilmq.mqtt.codes import Reason, Violation, fitting, protocol_error
from veilmq.mqtt.packets import Publish
from veilmq.mqtt.properties import Properties, without
from veilmq.policy.access.principals import Principal
from veilmq.policy.wire.syntax import BLIND
from veilmq.steps import Done, Steps, wait

_SERVER_FAULTS = (Reason.UNSPECIFIED_ERROR, Reason.SERVER_UNAVAILABLE, Reason.SERVER_BUSY)


class _Parsed(NamedTuple):
    """The result of parsing a packet's properties, cached because the next packet usually repeats them."""

    given: Properties
    forwarded: Properties
    narrowing: frozenset[str] | None
    bearer: Principal
    generation: int


class Publishes:
    def __init__(self, context: Context, access: Access, window: InboundWindow) -> None:
        self._context = context
        self._services = context.services
        self._access = access
        self._lease = context.services.lease
        self._parsed: _Parsed | None = None
        self._blind: commands.BlindCommands | None = None
        self._window = window
        self._forward = context.link.upstream.publish
        self._syntax = context.services.parser.syntax
        initials = {keyword[0] for keyword in self._syntax.keywords}
        self._keyword_prefix = initials.pop() if len(initials) == 1 else ""
        """One comparison with this rules out all keywords for most topics."""
        self._aliases: dict[int, str] = {}
        self._allowance = context.services.limits.publish_rate
        self._allowed_at = context.services.clock.now()
        self._broker_lacks_something = context.capabilities.maximum_qos < 2 or not context.capabilities.retain

    def receive(self, packet: Publish) -> None:
        principal = self._context.principal
        if principal.overdue is not None and (refusal := principal.catch_up()):
            raise refusal
        if self._lease is not None and not self._lease.holds():  # Outdated rules would give a wrong stamp.
            self._context.sequencer.run(self._retry(self._lease.when_regained, packet))
            return
        if packet.qos and not self._window.acquire(packet):
            if (
                not self._window.is_closed
            ):  # Older clients cannot know the broker's window, and some ignore it.
                self._context.sequencer.run(self._retry(self._window.when_room, packet))
            return
        self._allowance -= 1
        if self._allowance < 0:
            self._renew_allowance()
        if packet.topic.startswith(self._keyword_prefix) and packet.topic.startswith(self._syntax.keywords):
            self._parse(packet)
        elif not packet.properties and not self._access.per_packet:
            self._stamp_and_forward(packet, self._context.principal, None)
        elif (
            (parsed := self._parsed)
            and parsed.given is packet.properties
            and parsed.generation == self._access.generation
        ):
            packet.properties = parsed.forwarded
            self._stamp_and_forward(packet, parsed.bearer, parsed.narrowing)
        else:
            self._parse(packet)

    def _parse(self, packet: Publish) -> None:
        """Takes the slow path, for a packet with an alias, a token, purposes or a command."""
        self._resolve_alias(packet)
        if bearer := self._access.known_bearer(packet.properties):
            self._dispatch(packet, bearer)
        else:
            self._context.sequencer.run(self._present_tokens(packet))

    def _present_tokens(self, packet: Publish) -> Steps[None]:
        try:
            bearer = yield from self._access.authorize_packet(packet.properties)
        except Refusal as refusal:
            self._refuse(packet, refusal, "token refused")
        else:
            self._context.sequencer.first(partial(self._dispatch, packet, bearer))

    def _dispatch(self, packet: Publish, bearer: Principal) -> None:
        keyword, given = self._syntax.keyword_of(packet.topic), packet.properties
        if keyword not in (None, self._syntax.publish):
            self._context.sequencer.run(self._command(packet))
            return
        try:
            narrowing = read_narrowing(self._services, packet)
        except Refusal as refusal:
            self._refuse_command(packet, refusal)
            return
        if not keyword:
            self._parsed = _Parsed(given, packet.properties, narrowing, bearer, self._access.generation)
        self._stamp_and_forward(packet, bearer, narrowing)

    def _stamp_and_forward(
        self, packet: Publish, publisher: Principal, narrowing: frozenset[str] | None
    ) -> None:
        try:
            stamp(self._services, publisher, packet, narrowing)
        except Refusal as refusal:
            self._refuse(packet, refusal, "publish refused")
        else:
            if not self._broker_lacks_something or self._fit_to_broker(packet):
                self._forward(packet)

    def _renew_allowance(self) -> None:
        """Refills the rate limit's token bucket. The clock is read only when the bucket is empty."""
        rate, now = self._services.limits.publish_rate, self._services.clock.now()
        earned = int((now - self._allowed_at) * rate)
        if not earned:
            text = f"more than {rate} messages a second (limits.publish_rate)"
            raise Violation(Reason.MESSAGE_RATE_TOO_HIGH, text)
        self._allowance = min(earned, rate) - 1
        self._allowed_at = now if earned > rate else self._allowed_at + earned / rate

    def _fit_to_broker(self, packet: Publish) -> bool:
        """Returns whether to forward the packet. An MQTT 5 client knows from CONNACK what is missing."""
        capabilities, v5 = self._context.capabilities, self._context.client.v5
        if packet.retain and not capabilities.retain:
            refusal = Refusal(Reason.RETAIN_NOT_SUPPORTED, "the broker keeps no retained messages")
            if v5:
                raise Violation(refusal.code, refusal.text)
            self._refuse(packet, refusal, "publish refused")
            return False
        if packet.qos > capabilities.maximum_qos:
            if v5:
                text = f"the broker's highest QoS is {capabilities.maximum_qos}"
                raise Violation(Reason.QOS_NOT_SUPPORTED, text)
            if self._is_repeated(packet):
                self._window.answer(packet)
                return False
            self._window.lower(packet)
        return True

    def _is_repeated(self, packet: Publish) -> bool:
        return packet.qos == 2 and packet.dup and packet.packet_id in self._context.session.finished_here

    def _retry(self, when: Callable[[Done[None]], None], packet: Publish) -> Steps[None]:
        yield from wait(when)
        self._context.sequencer.first(partial(self.receive, packet))

    def _resolve_alias(self, packet: Publish) -> None:
        if "subscription_identifiers" in packet.properties:
            raise protocol_error("only a server puts a subscription identifier on a PUBLISH")
        alias = packet.properties.get("topic_alias")
        if alias is None:
            return
        highest = self._services.limits.topic_aliases
        if not 0 < alias <= highest:
            raise Violation(Reason.TOPIC_ALIAS_INVALID, f"a topic alias must be from 1 to {highest}")
        if packet.topic:
            self._aliases[alias] = packet.topic
        elif alias not in self._aliases:
            raise protocol_error(f"topic alias {alias} has not been set on this connection")
        packet.topic = self._aliases[alias]
        packet.properties = without(packet.properties, "topic_alias")

    def _command(self, packet: Publish) -> Steps[None]:
        try:
            if self._is_repeated(packet):
                pass
            elif self._syntax.keyword_of(packet.topic) == BLIND:
                self._blind = self._blind or commands.BlindCommands(self._context, self._access)
                yield from self._blind.execute(packet)
            else:
                yield from commands.execute(self._context, self._access, packet)
        except Refusal as refusal:
            self._refuse_command(packet, refusal)
        else:
            self._window.answer(packet)

    def _refuse_command(self, packet: Publish, refusal: Refusal) -> None:
        """Closes the connection if no reason can be sent, since a bare acknowledgement means success."""
        if packet.qos and self._context.client.v5:
            self._refuse(packet, refusal, "command refused")
            return
        self._context.report("command refused", refusal.text)
        if packet.dup and refusal.code not in _SERVER_FAULTS:
            # The refusal would be the same each time, so closing again would make it reconnect for ever.
            self._window.withdraw(packet)
        else:
            raise Violation(refusal.code, refusal.text)

    def _refuse(self, packet: Publish, refusal: Refusal, incident: str) -> None:
        self._context.report(incident, refusal.text)
        self._window.answer(packet, fitting(refusal.code, "PUBACK"), {"reason_string": refusal.text})
