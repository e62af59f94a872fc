"""The capabilities that the broker announced in its CONNACK."""

from dataclasses import dataclass

from veilmq.limits import Limits
from veilmq.mqtt.packets import MAX_PACKET_ID
from veilmq.mqtt.properties import Properties

STAMP_ROOM = 1024
"""Bytes of the broker's maximum packet size that are reserved for the stamp."""


@dataclass(frozen=True, slots=True)
class BrokerCapabilities:
    receive_maximum: int
    packet_size: int
    maximum_qos: int
    retain: bool
    wildcards: bool
    shared: bool
    identifiers: bool

    @classmethod
    def of(cls, connack: Properties, limits: Limits) -> "BrokerCapabilities":
        packet_size = limits.packet_size
        if size := connack.get("maximum_packet_size"):
            packet_size = min(packet_size, size - min(STAMP_ROOM, size // 2))
        return cls(
            receive_maximum=min(limits.receive_maximum, connack.get("receive_maximum", MAX_PACKET_ID)),
            packet_size=packet_size,
            maximum_qos=connack.get("maximum_qos", 2),
            retain=bool(connack.get("retain_available", 1)),
            wildcards=bool(connack.get("wildcards_available", 1)),
            shared=bool(connack.get("shared_subscriptions_available", 1)),
            identifiers=bool(connack.get("subscription_identifiers_available", 1)),
        )

    def to_client(self) -> Properties:
        """The client's CONNACK properties. The gate always provides subscription identifiers itself."""
        properties: Properties = {
            "receive_maximum": self.receive_maximum,
            "maximum_packet_size": self.packet_size,
        }
        if self.maximum_qos < 2:
            properties["maximum_qos"] = self.maximum_qos
        if not self.retain:
            properties["retain_available"] = 0
        if not self.wildcards:
            properties["wildcards_available"] = 0
        if not self.shared:
            properties["shared_subscriptions_available"] = 0
        return properties
