"""The only way from the broker to a client, and the place of the one decision."""

from collections.abc import Sequence

from veilmq.gate.context import Context
from veilmq.mqtt.encode import encode_publish
from veilmq.mqtt.packets import Puback, Pubcomp, Publish, Pubrec, Pubrel


class Deliveries:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._client = context.client
        self._reader = context.principal
        self._subscriptions = context.session.by_identifier
        self._unsubscribed = context.session.unsubscribed
        self._upstream = context.link.upstream
        self._decide = context.services.policy.decide
        self._write = context.client.transport.write
        self._never_seen: set[int] = set()
        """Withheld QoS 2 packets that the client knows nothing of, whose PUBREL is still to come."""

    def deliver(
        self, message: Publish, qos: int, retain: bool, dup: bool, packet_id: int, identifiers: Sequence[int]
    ) -> None:
        try:
            allowed, properties = False, message.properties
            for identifier in identifiers or self._context.session.matching(message.topic):
                via = self._subscriptions.get(identifier) or (dup and self._unsubscribed.get(identifier))
                if via and self._decide(self._reader, via, message.topic, message.stamp).allowed:
                    allowed = True
                    if via.client_identifier:
                        named = [*properties.get("subscription_identifiers", ()), via.client_identifier]
                        properties = {**properties, "subscription_identifiers": named}
            if allowed:
                frame = encode_publish(message, self._client.v5, qos, retain, dup, packet_id, properties)
                if len(frame) <= self._client.max_packet_size:  # [MQTT-3.1.2-25]
                    self._write(frame)
                    return
        except Exception as error:
            self._context.report("internal error", f"a message was withheld after {error!r}")
        if qos:
            self._acknowledge_withheld(qos, dup, packet_id)

    def release(self, pubrel: Pubrel) -> None:
        if pubrel.packet_id in self._never_seen:
            self._never_seen.remove(pubrel.packet_id)
            self._upstream.send(Pubcomp(pubrel.packet_id))
        else:
            self._client.send(Pubrel(pubrel.packet_id, pubrel.reason))

    def _acknowledge_withheld(self, qos: int, dup: bool, packet_id: int) -> None:
        # The client may hold the id of a resend. Only a PUBREL frees it, so that one has to pass through.
        if qos == 2 and not dup:
            self._never_seen.add(packet_id)
        self._upstream.send(Puback(packet_id) if qos == 1 else Pubrec(packet_id))
