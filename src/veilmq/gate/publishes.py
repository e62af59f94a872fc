"""What a client publishes: each packet is a message for the broker, a command, or a refusal."""

from functools import partial

from veilmq.gate import commands
from veilmq.gate.context import Context
from veilmq.gate.receipts import Receipts
from veilmq.gate.stamping import read_narrowing, stamp
from veilmq.gate.turns import Steps, wait
from veilmq.mqtt.codes import Reason, Refusal, Violation, fitting, protocol_error
from veilmq.mqtt.packets import Publish
from veilmq.mqtt.properties import without


class Publishes:
    def __init__(self, context: Context, receipts: Receipts) -> None:
        self._context = context
        self._services = context.services
        self._receipts = receipts
        self._forward = context.link.upstream.publish
        self._syntax = context.services.parser.syntax
        self._aliases: dict[int, str] = {}

    def receive(self, packet: Publish) -> None:
        if packet.qos and not self._receipts.take_place(packet):
            if not self._receipts.shut:
                self._context.turns.run(self._wait_for_room(packet))
            return
        narrowing = None
        if packet.properties or packet.topic.startswith(self._syntax.keywords):
            self._resolve_alias(packet)
            if self._syntax.keyword_of(packet.topic) not in (None, self._syntax.publish):
                self._context.turns.run(self._command(packet))
                return
            try:
                narrowing = read_narrowing(self._services, packet)
            except Refusal as refusal:
                self._refuse_command(packet, refusal)
                return
        try:
            stamp(self._services, self._context.principal, packet, narrowing)
        except Refusal as refusal:
            self._context.report("publish refused", refusal.text)
            self._refuse(packet, refusal)
        else:
            self._forward(packet)

    def _wait_for_room(self, packet: Publish) -> Steps[None]:
        """Older clients cannot know the broker's window, and some newer ones ignore it."""
        yield from wait(self._receipts.when_room)
        self._context.turns.first(partial(self.receive, packet))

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
        repeated = packet.qos == 2 and packet.dup and packet.packet_id in self._context.session.finished_here
        try:
            if not repeated:
                yield from commands.execute(self._context, packet)
        except Refusal as refusal:
            self._refuse_command(packet, refusal)
        else:
            self._receipts.answer(packet)

    def _refuse_command(self, packet: Publish, refusal: Refusal) -> None:
        """An acknowledgement that carries no reason, or silence, would read as success."""
        self._context.report("command refused", refusal.text)
        if packet.qos and self._context.client.v5:
            self._refuse(packet, refusal)
        elif packet.dup:
            # Closing again would make a client that resends on each connection reconnect for ever.
            self._receipts.withdraw(packet)
        else:
            raise Violation(refusal.code, refusal.text)

    def _refuse(self, packet: Publish, refusal: Refusal) -> None:
        self._receipts.answer(packet, fitting(refusal.code, "PUBACK"), {"reason_string": refusal.text})
