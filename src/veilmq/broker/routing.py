"""The broker's sessions and subscriptions, and the index that finds those that match a topic."""

from collections import deque
from dataclasses import dataclass, field

from veilmq.broker.outbox import Outbox
from veilmq.mqtt.cache import TopicCache
from veilmq.mqtt.packets import Options, Publish
from veilmq.mqtt.ports import Timer
from veilmq.mqtt.topics import SHARE, split_share
from veilmq.mqtt.tree import FilterTree


@dataclass(slots=True, eq=False)
class Session:
    """The state that the broker keeps for one client id."""

    client_id: str
    outbox: Outbox
    expiry: int = 0
    left_at: float | None = None
    will: Publish | None = None
    journaled: bool = False
    """Whether it is in the journal, because it is durable or has a will."""
    subscriptions: dict[str, "Subscription"] = field(default_factory=dict)
    unreleased: set[int] = field(default_factory=set)
    """The QoS 2 packets from this client that were routed, and whose PUBREL has not come."""
    timers: list[Timer] = field(default_factory=list)

    @property
    def durable(self) -> bool:
        """Whether its subscriptions and messages must survive a crash."""
        return self.outbox.backlog.durable


@dataclass(frozen=True, slots=True, eq=False)
class Subscription:
    session: Session
    options: Options
    identifiers: tuple[int, ...]
    share: str | None = None

    @classmethod
    def of(
        cls, session: Session, name: str, options: Options, identifiers: tuple[int, ...]
    ) -> "Subscription":
        return cls(session, options, identifiers, name if name.startswith(SHARE) else None)


class Group:
    """The members of one shared subscription, who take turns."""

    def __init__(self) -> None:
        self.members: deque[Subscription] = deque()

    def choose(self) -> Subscription:
        """Picks the next member that is ready, or else a connected one with the shortest queue."""
        for _ in range(len(self.members)):
            self.members.rotate(-1)
            if self.members[-1].session.outbox.ready:
                return self.members[-1]
        self.members.rotate(-1)
        return min(
            self.members,
            key=lambda one: (not one.session.outbox.connected, one.session.outbox.backlog.messages),
        )


@dataclass(slots=True, eq=False)
class Route:
    readers: list[Subscription]
    """One for each session, whose overlapping subscriptions are merged."""
    groups: list[Group]
    for_publisher: dict[Session, Subscription | None]
    """For sessions with No Local: the subscription to use instead when the message is their own."""


@dataclass(slots=True, eq=False)
class _Subscribers:
    readers: dict[Session, Subscription] = field(default_factory=dict)
    groups: dict[str, Group] = field(default_factory=dict)
    route: Route | None = None
    """The cached route for topics that match only this filter."""


_NOBODY = Route([], [], {})


class Router:
    def __init__(self) -> None:
        self._tree: FilterTree[_Subscribers] = FilterTree()
        self._routes: TopicCache[Route] = TopicCache()

    def readers(self, topic: str, publisher: Session | None) -> list[Subscription]:
        route = self._routes.get(topic) or self._find_route(topic)
        readers = route.readers
        if route.for_publisher and publisher is not None and publisher in route.for_publisher:
            readers = [reader for reader in readers if reader.session is not publisher]
            if instead := route.for_publisher[publisher]:
                readers.append(instead)
        return readers + [group.choose() for group in route.groups] if route.groups else readers

    def group(self, name: str) -> Group | None:
        subscribers = self._tree.get(split_share(name)[1])
        return subscribers.groups.get(name) if subscribers else None

    def add(self, name: str, subscription: Subscription) -> None:
        self.remove(name, subscription.session)
        subscription.session.subscriptions[name] = subscription
        topic_filter = split_share(name)[1]
        subscribers = self._tree.get(topic_filter) or _Subscribers()
        if subscription.share:
            subscribers.groups.setdefault(name, Group()).members.append(subscription)
        else:
            subscribers.readers[subscription.session] = subscription
        subscribers.route = None
        self._tree.put(topic_filter, subscribers)
        self._routes.forget(topic_filter)

    def remove(self, name: str, session: Session) -> bool:
        subscription = session.subscriptions.pop(name, None)
        if subscription is None:
            return False
        topic_filter = split_share(name)[1]
        subscribers = self._tree.get(topic_filter)
        assert subscribers is not None
        subscribers.route = None
        if subscription.share:
            subscribers.groups[name].members.remove(subscription)
            if not subscribers.groups[name].members:
                del subscribers.groups[name]
        else:
            del subscribers.readers[session]
        if not subscribers.readers and not subscribers.groups:
            self._tree.remove(topic_filter)
        self._routes.forget(topic_filter)
        return True

    def _find_route(self, topic: str) -> Route:
        found = self._tree.containing(topic)
        if len(found) > 1:
            route = _route_to(found)
            return self._routes.put(topic, route, 1 + len(route.readers) // 8)
        if found and not found[0].route:
            found[0].route = _route_to(found)
        return self._routes.put(topic, (found[0].route if found else None) or _NOBODY)


def _route_to(found: list[_Subscribers]) -> Route:
    by_session: dict[Session, list[Subscription]] = {}
    route = Route([], [], {})
    for subscribers in found:
        route.groups.extend(subscribers.groups.values())
        for session, subscription in subscribers.readers.items():
            by_session.setdefault(session, []).append(subscription)
    for session, matching in by_session.items():
        route.readers.append(matching[0] if len(matching) == 1 else _merged(matching))
        local = [subscription for subscription in matching if not subscription.options.no_local]
        if len(local) < len(matching):
            route.for_publisher[session] = _merged(local) if local else None
    return route


def _merged(subscriptions: list[Subscription]) -> Subscription:
    """Merges a session's overlapping subscriptions into one, at the highest QoS."""
    options = Options(
        qos=max(one.options.qos for one in subscriptions),
        retain_as_published=any(one.options.retain_as_published for one in subscriptions),
    )
    identifiers = tuple(identifier for one in subscriptions for identifier in one.identifiers)
    return Subscription(subscriptions[0].session, options, identifiers)
