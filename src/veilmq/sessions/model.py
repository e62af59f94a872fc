"""What the gate remembers of a session, and the changes to it that go to the store."""

from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, Protocol

from veilmq.errors import Refusal
from veilmq.mqtt.packets import Options
from veilmq.mqtt.topics import intersection, literal_among
from veilmq.mqtt.tree import FilterTree
from veilmq.mqtt.wire import MAX_VARINT
from veilmq.policy.access.accounts import Grant
from veilmq.policy.access.principals import Principal
from veilmq.policy.changes import PolicyChange
from veilmq.policy.engine import Via
from veilmq.policy.wire.syntax import NOTICES
from veilmq.steps import Done

MAX_UNSUBSCRIBED = 64
MAX_COMPARED = 32
MAX_REFUSED = 8
FIRST_AFTER_ADOPTION = 1 << 27
"""The gate's identifiers start here in an adopted session, clear of those that the client gave."""


@dataclass(frozen=True, slots=True)
class Subscription(Via):
    name: str
    """The filter with its `$share/<group>/`, if it has one."""
    upstream_name: str
    identifier: int
    """The subscription identifier that the gate gave the broker, which each copy then carries."""
    client_identifier: int | None


@dataclass(slots=True, eq=False)
class Session:
    client_id: str
    owner: str
    expiry: int = 0
    expires_at: float | None = None
    """None while a client is connected."""
    last_identifier: int = 0
    adopted: bool = False
    """Whether the session existed at the broker first, with subscriptions unknown to the gate."""
    grants: tuple[Grant, ...] = ()
    """The rights that its tokens gave, which stay until they expire."""
    holder: bytes | None = None
    """The public key whose possession the client has proved, for blinded policies."""
    by_name: dict[str, Subscription] = field(default_factory=dict)
    by_identifier: dict[int, Subscription] = field(default_factory=dict)
    stale: set[str] = field(default_factory=set)
    """Subscriptions that have ended here, and that the broker may still have."""
    unsubscribed: dict[int, Subscription] = field(default_factory=dict)
    """The last few that the client left, by which to judge a resend of what was in flight. [MQTT-3.10.4-3]"""
    finished_here: set[int] = field(default_factory=set)
    """QoS 2 packets that the gate answered itself, and whose PUBREL is still to come."""
    reader_state: Any = None
    """What the gate keeps in memory from one connection to the next. None until a client connects."""
    login: Principal | None = None
    """The principal that last connected to this process. The queue filter uses it while offline."""
    refused: dict[str, tuple[str | None, str]] | None = None
    """The last few filters that it was refused, each with its purpose and the reason."""
    login_revision: int = 0
    """The revision at which its rights were last refreshed while it was offline."""
    loaded_expires_at: float | None = None
    """`expires_at` as it was read from the store. It tells which connection was the last, on any gateway."""

    _index: FilterTree[list[int]] | None = None
    _may_overlap: bool | None = None
    _naming: dict[tuple[int, ...], list[str]] | None = None

    def __post_init__(self) -> None:
        self.loaded_expires_at = self.expires_at

    def may_overlap(self) -> bool:
        """Whether a topic may match two subscriptions. Many of them are not worth comparing."""
        if self._may_overlap is None:
            self._may_overlap = len(self.by_name) > MAX_COMPARED or any(
                intersection(one.filter, other.filter)
                for one, other in combinations(self.by_name.values(), 2)
            )
        return self._may_overlap

    def names_level(self, topic: str, levels: tuple[int, ...]) -> bool:
        """Whether a filter has a name at one of these levels, and matches the topic at all others."""
        if self.adopted:
            return True
        if self._naming is None:
            self._naming = {}
        filters = self._naming.get(levels)
        if filters is None:
            own = [one.filter for one in self.by_name.values() if not one.filter.startswith(NOTICES)]
            filters = self._naming[levels] = [one for one in own if literal_among(one, levels)]
        if not filters:
            return False
        masked = "/".join(["+" if at in levels else level for at, level in enumerate(topic.split("/"), 1)])
        return any(intersection(masked, one) for one in filters)

    def matching(self, topic: str) -> list[int]:
        """The identifiers of the subscriptions that match, for a broker whose copies do not carry them."""
        if self._index is None:
            self._index = FilterTree()
            for one in self.by_name.values():
                self._index.put(one.filter, [*(self._index.get(one.filter) or ()), one.identifier])
        found = [identifier for identifiers in self._index.containing(topic) for identifier in identifiers]
        return [0] if self.adopted and not found else found

    def readings(self) -> list[Via]:
        """Its subscriptions. An adopted session may have any other too."""
        return [*self.by_name.values(), *([Via("#", None, Options(2))] if self.adopted else [])]

    def stand_in(self, identifier: int, resent: bool) -> Subscription | None:
        """The subscription to judge a copy by, if its identifier is not that of a current one."""
        if self.adopted and identifier < FIRST_AFTER_ADOPTION:
            return Subscription("#", None, Options(2), "#", "#", identifier, identifier or None)
        return self.unsubscribed.get(identifier) if resent else None

    def new_identifier(self) -> int:
        """Avoids recent identifiers, or a copy queued for an old filter would be judged by a new one."""
        if self.adopted:
            self.last_identifier = max(self.last_identifier, FIRST_AFTER_ADOPTION)
        while True:
            self.last_identifier = self.last_identifier % MAX_VARINT + 1
            if self.last_identifier not in self.by_identifier:
                return self.last_identifier

    def add(self, subscription: Subscription) -> None:
        self.retire(subscription.name)
        if self.refused:
            self.refused.pop(subscription.filter, None)
        self.stale.discard(subscription.upstream_name)
        self.by_name[subscription.name] = self.by_identifier[subscription.identifier] = subscription

    def note_refusal(self, topic_filter: str, purpose: str | None, reason: str) -> None:
        earlier = list((self.refused or {}).items())[1 - MAX_REFUSED :]
        self.refused = dict([*earlier, (topic_filter, (purpose, reason))])

    def leave(self, subscription: Subscription) -> None:
        if self.by_name.get(subscription.name) is subscription:
            self.retire(subscription.name)
            self.unsubscribed[subscription.identifier] = subscription
            if len(self.unsubscribed) > MAX_UNSUBSCRIBED:
                del self.unsubscribed[next(iter(self.unsubscribed))]

    def retire(self, name: str) -> None:
        self._index = self._may_overlap = self._naming = None
        if subscription := self.by_name.pop(name, None):
            del self.by_identifier[subscription.identifier]
            self.stale.add(subscription.upstream_name)


@dataclass(frozen=True, slots=True)
class SaveSession:
    client_id: str
    owner: str
    expiry: int
    expires_at: float | None
    fresh: bool = False
    """Whether it replaces an earlier session, and that one's subscriptions."""
    adopted: bool = False


@dataclass(frozen=True, slots=True)
class EndSession:
    client_id: str


@dataclass(frozen=True, slots=True)
class SaveSubscriptions:
    client_id: str
    subscriptions: list[Subscription]
    last_identifier: int


@dataclass(frozen=True, slots=True)
class DropSubscriptions:
    client_id: str
    upstream_names: list[str]


@dataclass(frozen=True, slots=True)
class SaveGrants:
    client_id: str
    grants: tuple[Grant, ...]


@dataclass(frozen=True, slots=True)
class SaveHolder:
    client_id: str
    holder: bytes


SessionChange = SaveHolder | SaveGrants | SaveSession | EndSession | SaveSubscriptions | DropSubscriptions


@dataclass(frozen=True, slots=True)
class Found:
    """What a shared store has under a client id."""

    session: Session | None
    ticket: str | None = None
    """The ticket of the current claim on the client id."""
    connected_elsewhere_as: str | None = None


@dataclass(frozen=True, slots=True)
class Claim:
    client_id: str
    ticket: str
    owner: str
    run: str
    seen: str | None
    """The ticket that it replaces. If the store has another by now, a later connection came first."""


@dataclass(frozen=True, slots=True)
class Claimed:
    client_id: str
    ticket: str
    change: SessionChange


@dataclass(frozen=True, slots=True)
class Release:
    client_id: str
    ticket: str
    owner: str
    expiry: int
    expires_at: float | None


Claiming = Claim | Claimed | Release
Change = PolicyChange | SessionChange | Claiming


class Store(Protocol):
    def commit(self, change: Change, done: Done[Refusal | None], *, by: str = "") -> None:
        """Calls back, in order, once the change is on disk. A policy change is then in force."""
