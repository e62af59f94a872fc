"""The tokens that a client holds, and which of them go with which packet."""

import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from dataclasses import dataclass, field
from math import inf

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from veilmq.client.orchestrator import Service
from veilmq.client.paho import Paho, Request, make_properties
from veilmq.client.tokens import PUBLISH, Token, TokenSource, check_token
from veilmq.errors import Refused, SettingsError
from veilmq.mqtt.topics import intersection
from veilmq.policy.wire.syntax import TOKEN_PROPERTY, Syntax

Tokens = str | TokenSource | Service | Iterable[str | TokenSource | Service]


@dataclass(slots=True, eq=False)
class TokenSlot:
    """One token of the client's, which each renewal replaces."""

    token: Token
    source: TokenSource | None = field(repr=False)
    service: Service | None = None
    is_latest: bool = False
    """Whether the token was fetched for the next login, so that fetching again would not help."""
    is_doubted: bool = False
    """Whether the server has refused a login since the token was fetched."""
    refusal: Refused | None = None
    """The reason why the token can no longer be renewed."""
    due: float = inf
    failures: int = 0
    sending: Future[None] | None = None

    def fits(self, action: str, topic: str) -> bool:
        own_action, own_topic = self.token.action, self.token.topic
        if self.service and not own_topic:
            own_action, own_topic = self.service.action, self.service.topic
        return own_action in (None, action) and (not own_topic or intersection(own_topic, topic) is not None)


class Keyring:
    def __init__(self, given: Tokens | None) -> None:
        self.slots: list[TokenSlot] = []
        self._given: list[str | TokenSource | Service] = []
        if given is None:
            return
        for one in given if isinstance(given, Iterable) and not isinstance(given, str | bytes) else [given]:
            self._given.append(one if isinstance(one, Service) or callable(one) else check_token(one))
        if not self._given:
            raise SettingsError("the list of tokens is empty: give at least one, or None")

    def fill(self) -> None:
        """Fetches the first token from each source. It blocks."""
        self.slots = [_first_slot(one) for one in self._given]

    @property
    def live(self) -> list[TokenSlot]:
        return [slot for slot in self.slots if not slot.refusal]

    @property
    def ready_for_login(self) -> bool:
        """Whether every token is usable. A login with only some would lose subscriptions."""
        now = time.monotonic()
        return not any(
            slot.is_doubted or (slot.source and slot.token.latest_end <= now) for slot in self.live
        )

    def all(self) -> list[str]:
        return [slot.token.text for slot in self.live]

    def fitting(self, action: str, topic: str) -> list[str]:
        """Returns the tokens that fit, or else any one, so that the server says which right is missing."""
        live = self.live
        return [slot.token.text for slot in [one for one in live if one.fits(action, topic)] or live[:1]]

    def check(self, action: str, topic: str) -> None:
        """Raises the reason if every token for this has been lost."""
        refusals = [slot.refusal for slot in self.slots if slot.fits(action, topic)]
        if refusals and all(refusals) and (refusal := refusals[0]):
            raise Refused(refusal.reason, refusal.code)


def _first_slot(given: str | TokenSource | Service) -> TokenSlot:
    if isinstance(given, str):
        return TokenSlot(Token.read(given, is_new=False), None)
    if isinstance(given, Service):
        return TokenSlot(Token.read(given.token, is_new=False), given.fresh_token, given)
    return TokenSlot(Token.read(given(), is_new=False), given, is_latest=True)


SPARE_BYTES = 64
"""Room for a token's property name and lengths, and for a renewed token that is a little longer."""


class Bearer:
    """Puts tokens on packets, but only for veilmq: another broker would forward them to subscribers."""

    def __init__(self, keyring: Keyring, syntax: Callable[[], Syntax | None]) -> None:
        self._keyring = keyring
        self._syntax = syntax

    def pairs(self, action: str, topic: str) -> list[tuple[str, str]]:
        """Returns a packet's token properties. The server may want them on every packet."""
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
        """Builds the request that renews a token. It is sent as a property, which a resend can drop."""
        properties = make_properties(PacketTypes.PUBLISH, UserProperty=[(TOKEN_PROPERTY, token)])

        def send(paho: Paho) -> int:
            control = (self._syntax() or Syntax()).control
            return paho.publish(f"{control}/TOKEN", qos=1, properties=properties).mid

        return Request(send, resent_by_paho=True, needs_veilmq=True)
