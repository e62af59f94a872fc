"""Escapes topics for a broker that would change `.` and `*`, as RabbitMQ does.

An escaped message carries a mark under the stamp's property name. A gateway that does not escape thus sees
two stamps and withholds the message, and one that does escape leaves an unmarked, stamped message unchanged.
So gateways that disagree never judge a message under a topic other than the one it was stamped for.
"""

from dataclasses import replace

from veilmq.mqtt.packets import Publish
from veilmq.mqtt.properties import Properties, user_values
from veilmq.policy.wire.stamps import STAMP_PROPERTY

MARK = (STAMP_PROPERTY, "escaped")
CLEARING = (STAMP_PROPERTY, "clearing")
"""Marks a message that only clears a retained one under an escaped topic. No reader gets it."""
_ONLY_THE_MARK: Properties = {"user_properties": [MARK]}
"""Always the same object, for which the stamper has its bytes ready."""


def escape(topic: str) -> str:
    """Escapes a topic or filter. Levels and wildcards stay, so a filter matches what it did before."""
    return hide_specials(topic.replace("%", "%25"))


def hide_specials(topic: str) -> str:
    return topic.replace(".", "%2E").replace("*", "%2A")


def unescape(spelling: str) -> str | None:
    """None if `escape` cannot have written it."""
    topic = spelling.replace("%2E", ".").replace("%2A", "*").replace("%25", "%")
    return topic if escape(topic) == spelling else None


def escaped(message: Publish) -> Publish:
    """The message itself if nothing in it needs escaping, and otherwise a marked copy."""
    given = message.properties
    topic, response = escape(message.topic), given.get("response_topic", "")
    if topic == message.topic and (not response or escape(response) == response):
        return message
    properties = _ONLY_THE_MARK
    if given:
        properties = {**given, "user_properties": [*given.get("user_properties", ()), MARK]}
        if response:
            properties["response_topic"] = escape(response)
    return replace(message, topic=topic, properties=properties)


def is_marked(message: Publish) -> bool:
    return MARK in message.properties.get("user_properties", ())


def is_clearing(message: Publish) -> bool:
    return CLEARING in message.properties.get("user_properties", ())


def restore(message: Publish) -> bool:
    """Undoes `escaped`, while the stamp is still attached. False if the topic is to be taken as it stands."""
    given = message.properties
    response = given.get("response_topic", "")
    if "%" not in message.topic and "%" not in response:
        return True
    pairs = given.get("user_properties", [])
    if MARK not in pairs and user_values(given, STAMP_PROPERTY):
        return False
    topic, response_topic = unescape(message.topic), unescape(response)
    if topic is None or (response_topic is None and MARK in pairs):
        return False  # A mark stays on it, and withholds it.
    message.topic, message.properties = topic, given.copy()
    if response_topic:
        message.properties["response_topic"] = response_topic
    if MARK in pairs:
        message.properties["user_properties"] = [pair for pair in pairs if pair != MARK]
    return True
