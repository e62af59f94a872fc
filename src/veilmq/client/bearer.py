"""Puts tokens on packets. Only veilmq is sent them: another broker would pass them on to subscribers."""

from collections.abc import Callable

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from veilmq.client.keyring import Keyring
from veilmq.client.paho import Paho
from veilmq.client.requests import Request, make_properties
from veilmq.client.tokens import PUBLISH
from veilmq.policy.wire.syntax import TOKEN_PROPERTY, Syntax

SPARE_BYTES = 64
"""For each token: its property's name and lengths, and a renewed one that is a little longer."""


class Bearer:
    def __init__(self, keyring: Keyring, syntax: Callable[[], Syntax | None]) -> None:
        self._keyring = keyring
        self._syntax = syntax

    def pairs(self, action: str, topic: str) -> list[tuple[str, str]]:
        """The server does not say whether it is `per_packet`, so every packet gets its tokens."""
        if not self._keyring.slots or not (syntax := self._syntax()):
            return []
        hides_topic = syntax.keyword_of(topic) in (syntax.publish, syntax.subscribe)
        tokens = self._keyring.all() if hides_topic else self._keyring.fitting(action, topic)
        return [(TOKEN_PROPERTY, token) for token in tokens]

    def room_for_tokens(self, topic: str) -> int:
        return sum(len(token) + SPARE_BYTES for _, token in self.pairs(PUBLISH, topic))

    def on_publish(self, topic: str, properties: Properties | None) -> Properties | None:
        if not self._keyring.slots:
            return properties
        pairs: list[tuple[str, str]] = getattr(properties, "UserProperty", [])
        if any(name == TOKEN_PROPERTY for name, _ in pairs):  # A renewal, perhaps resent to another server.
            return properties if self._syntax() else None
        return make_properties(PacketTypes.PUBLISH, UserProperty=pairs + self.pairs(PUBLISH, topic))

    def renewal(self, token: str) -> Request:
        """As a property, the token also serves as the packet's own, and can be taken off a resend."""
        properties = make_properties(PacketTypes.PUBLISH, UserProperty=[(TOKEN_PROPERTY, token)])

        def send(paho: Paho) -> int:
            control = (self._syntax() or Syntax()).control
            return paho.publish(f"{control}/TOKEN", qos=1, properties=properties).mid

        return Request(send, resent_by_paho=True, needs_veilmq=True)
