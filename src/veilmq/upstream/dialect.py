"""Adapts packets to a remote broker that departs from MQTT, so that no client or rule notices."""

from dataclasses import dataclass, replace

from veilmq.errors import Refusal
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.packets import Ack, Packet, Publish, Subscribe, Unsubscribe
from veilmq.mqtt.properties import Properties, without
from veilmq.mqtt.wire import MAX_STRING
from veilmq.upstream.escaping import CLEARING, escape, escaped, hide_specials, is_marked, restore

_NO_SUCH_FILTER = "%"
_QUEUE_IS_DOWN = "a reader's queue at the broker is full or down: send it again"
_TOO_LONG = f"escaped for the broker, it would have over {MAX_STRING} bytes"


def resembles_rabbitmq(connack: Properties) -> bool:
    """No setting of RabbitMQ changes these traits, but Azure Event Grid has them too."""
    return connack.get("maximum_qos") == 1 and connack.get("shared_subscriptions_available") == 0


def settles_dialect(connack: Properties, session_expiry: int) -> bool:
    """Whether the answer to a CONNECT with this expiry shows what the broker is.

    RabbitMQ always states the expiry, and others only to cap it. No cap applies to an expiry of 0.
    """
    return not session_expiry or not resembles_rabbitmq(connack)


@dataclass(frozen=True, slots=True)
class Dialect:
    rabbitmq: bool
    escapes: bool
    maximum_qos: int = 2
    retain: bool = True
    resembles_rabbitmq: bool = False

    @classmethod
    def of(cls, connack: Properties, escaping: bool | None) -> "Dialect":
        """The CONNACK must be one that `settles_dialect`."""
        rabbitmq = resembles_rabbitmq(connack) and "session_expiry" in connack
        return cls(
            rabbitmq=rabbitmq,
            escapes=rabbitmq if escaping is None else escaping,
            maximum_qos=connack.get("maximum_qos", 2),
            retain=bool(connack.get("retain_available", 1)),
            resembles_rabbitmq=resembles_rabbitmq(connack),
        )

    @property
    def holds_escaped(self) -> bool:
        """Whether the broker may hold escaped filters and messages, though nothing is escaped for it now.

        An earlier release escaped the topics of each client whose session expiry such a broker had capped.
        """
        return self.resembles_rabbitmq and not self.rabbitmq and not self.escapes

    @property
    def plain(self) -> bool:
        return not (self.rabbitmq or self.escapes or self.holds_escaped)

    def outgoing(self, message: Publish) -> Publish:
        """Adapts a message for the broker. Refuses one that would come back under another topic."""
        if self.escapes:
            sent = escaped(message)
            if sent is not message and not (
                _fits(sent.topic) and _fits(sent.properties.get("response_topic", ""))
            ):
                raise Refusal(Reason.TOPIC_NAME_INVALID, f"the topic is too long: {_TOO_LONG}")
            return sent
        if self.rabbitmq and ("." in message.topic or "*" in message.topic):
            text = "the broker would change . or * in this topic, and upstream_escaping is off"
            raise Refusal(Reason.TOPIC_NAME_INVALID, text)
        return message

    def will(self, will: Publish) -> Publish:
        """Adapts a will. It is sent before the CONNACK states the maximum QoS, so its QoS is capped here."""
        return self.outgoing(replace(will, qos=min(will.qos, self.maximum_qos)))

    def superseded_by(self, message: Publish) -> Publish | None:
        """The message that clears what may still be retained under this one's escaped topic."""
        if self.holds_escaped and message.retain and (spelling := _second_spelling(message.topic)):
            return Publish(spelling, retain=True, properties={"user_properties": [CLEARING]})
        return None

    def incoming(self, message: Publish) -> None:
        """Unescapes a message. If the broker may have matched the wrong filter, drops the identifiers."""
        matched_rightly = restore(message) if self.escapes else "%" not in message.topic
        if self.holds_escaped and is_marked(message):
            restore(message)
        if not matched_rightly or (self.rabbitmq and message.topic.startswith("$")):  # [MQTT-4.7.2-1]
            message.properties = without(message.properties, "subscription_identifiers")

    def request(self, packet: Packet) -> Packet:
        if type(packet) is Subscribe:
            requests = [(self._spell(name), options) for name, options in packet.requests]
            if not all(_fits(name) for name, _ in requests):
                raise Refusal(Reason.TOPIC_FILTER_INVALID, f"the filter is too long: {_TOO_LONG}")
            if self.holds_escaped and self.retain:  # For the retained messages under the escaped filter.
                requests += [(second, how) for name, how in requests if (second := _second_spelling(name))]
            return replace(packet, requests=requests)
        if type(packet) is Unsubscribe:
            names = [self._spell(name) for name in packet.filters]
            if self.holds_escaped:
                names += filter(None, map(_second_spelling, packet.filters))
            return replace(packet, filters=[name if _fits(name) else _NO_SUCH_FILTER for name in names])
        return packet

    def answer(self, ack: Ack) -> None:
        """Marks RabbitMQ's code for a full or unavailable queue as temporary. Elsewhere it is final."""
        if self.rabbitmq and ack.reason == Reason.IMPLEMENTATION_SPECIFIC_ERROR:
            ack.reason = Reason.UNSPECIFIED_ERROR
            ack.properties = {"reason_string": _QUEUE_IS_DOWN}

    def _spell(self, topic_filter: str) -> str:
        if self.escapes:
            return escape(topic_filter)
        return hide_specials(topic_filter) if self.rabbitmq else topic_filter


def depends_on_dialect(will: Publish) -> bool:
    return will.qos > 0 or escaped(will) is not will


def has_second_spelling(topic_filter: str) -> bool:
    return _second_spelling(topic_filter) is not None


def _second_spelling(name: str) -> str | None:
    spelling = escape(name)
    return spelling if spelling != name and _fits(spelling) else None


def _fits(text: str) -> bool:
    return len(text) <= MAX_STRING // 4 or len(text.encode()) <= MAX_STRING
