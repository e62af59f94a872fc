"""Turns what a client published, or left as its will, into what the broker may see."""

from veilmq.errors import Refusal, quoted
from veilmq.gate.context import Services
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.packets import Publish
from veilmq.mqtt.properties import user_values, without_user_property
from veilmq.mqtt.topics import belongs_to_broker
from veilmq.policy.access.principals import Principal
from veilmq.policy.wire.stamp_text import STAMP_PROPERTY
from veilmq.policy.wire.syntax import (
    PURPOSE_PROPERTY,
    PURPOSES_PROPERTY,
    SYSTEM_PROPERTY,
    TOKEN_PROPERTY,
    property_name,
)


def read_narrowing(services: Services, message: Publish) -> frozenset[str] | None:
    """Leaves the message with its real topic, with no token, and with no stamp of the client's own making."""
    credentials = (TOKEN_PROPERTY, SYSTEM_PROPERTY) if user_values(message.properties, TOKEN_PROPERTY) else ()
    message.properties = without_user_property(message.properties, STAMP_PROPERTY, *credentials)
    listed: list[str] = []
    spelt_otherwise: list[str] = []
    for name, value in message.properties.get("user_properties", ()):
        if name == PURPOSES_PROPERTY:
            listed.append(value)
        elif property_name(name) in (PURPOSE_PROPERTY, PURPOSES_PROPERTY):
            spelt_otherwise.append(value)
    message.topic, narrowing = services.parser.message(message.topic, listed)
    # A device may put any text in these. A refusal would close its connection each time that it came back.
    return services.parser.narrowed(narrowing, spelt_otherwise) if spelt_otherwise else narrowing


def stamp(
    services: Services,
    publisher: Principal,
    message: Publish,
    narrowing: frozenset[str] | None,
    *,
    will: bool = False,
) -> None:
    topic = message.topic
    if len(topic) > services.limits.surely_short_topic:
        services.limits.check_topic(topic)
    scope = publisher.publish
    if not scope.plain_topics or topic[0] == "$":
        if not scope.allows(topic, message.qos, message.retain):
            raise Refusal(Reason.NOT_AUTHORIZED, publisher.lacks("publish to", topic))
        if topic[0] == "$" and belongs_to_broker(topic):
            text = f"{quoted(topic)} is the broker's own: no client may publish under $share or $SYS"
            raise Refusal(Reason.NOT_AUTHORIZED, text)
    message.stamp = services.policy.stamp(publisher, topic, narrowing, will=will)
