"""The tokens that a client holds, and which of them go with which packet."""

import time
from collections.abc import Iterable
from concurrent.futures import Future
from dataclasses import dataclass, field
from math import inf

from veilmq.client.orchestrator import Service
from veilmq.client.tokens import Token, TokenSource, check_token
from veilmq.errors import Refused, SettingsError
from veilmq.mqtt.topics import intersection

Tokens = str | TokenSource | Service | Iterable[str | TokenSource | Service]


@dataclass(slots=True, eq=False)
class Slot:
    """One token, and then each that renews it."""

    token: Token
    source: TokenSource | None = field(repr=False)
    service: Service | None = None
    is_latest: bool = False
    """Whether it was fetched for the coming login, so that asking again would not help."""
    is_doubted: bool = False
    """Whether the server has turned the login down since it was fetched."""
    refusal: Refused | None = None
    """Why it is lost for good."""
    due: float = inf
    failures: int = 0
    showing: Future[None] | None = None

    def fits(self, action: str, topic: str) -> bool:
        own_action, own_topic = self.token.action, self.token.topic
        if self.service and not own_topic:
            own_action, own_topic = self.service.action, self.service.topic
        return own_action in (None, action) and (not own_topic or intersection(own_topic, topic) is not None)


class Keyring:
    def __init__(self, given: Tokens | None) -> None:
        self.slots: list[Slot] = []
        self._given: list[str | TokenSource | Service] = []
        if given is None:
            return
        for one in given if isinstance(given, Iterable) and not isinstance(given, str | bytes) else [given]:
            self._given.append(one if isinstance(one, Service) or callable(one) else check_token(one))
        if not self._given:
            raise SettingsError("the list of tokens is empty: give at least one, or None")

    def fill(self) -> None:
        """Blocks while the functions give their first tokens."""
        self.slots = [_first_slot(one) for one in self._given]

    @property
    def live(self) -> list[Slot]:
        return [slot for slot in self.slots if not slot.refusal]

    @property
    def ready_for_login(self) -> bool:
        """Logging in with only some of the rights would lose the subscriptions that need the others."""
        now = time.monotonic()
        return not any(
            slot.is_doubted or (slot.source and slot.token.latest_end <= now) for slot in self.live
        )

    def all(self) -> list[str]:
        return [slot.token.text for slot in self.live]

    def fitting(self, action: str, topic: str) -> list[str]:
        """If none fits, any does: the server then says what is lacking, and does not just disconnect."""
        live = self.live
        return [slot.token.text for slot in [one for one in live if one.fits(action, topic)] or live[:1]]

    def check(self, action: str, topic: str) -> None:
        """Raises the reason if every token for this has been lost."""
        refusals = [slot.refusal for slot in self.slots if slot.fits(action, topic)]
        if refusals and all(refusals) and (refusal := refusals[0]):
            raise Refused(refusal.reason, refusal.code)


def _first_slot(given: str | TokenSource | Service) -> Slot:
    if isinstance(given, str):
        return Slot(Token.read(given, is_new=False), None)
    if isinstance(given, Service):
        return Slot(Token.read(given.token, is_new=False), given.fresh_token, given)
    return Slot(Token.read(given(), is_new=False), given, is_latest=True)
