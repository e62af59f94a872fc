"""`Translation` renames the messages that cross a bridge, and stops those that must not."""

from collections import Counter, deque
from collections.abc import Callable

from veilmq.config.bridges import BridgeSettings
from veilmq.errors import refused
from veilmq.mqtt.packets import Publish
from veilmq.mqtt.properties import without, without_user_property
from veilmq.mqtt.tree import index_of
from veilmq.policy.wire.syntax import SYSTEM_PROPERTY, TOKEN_PROPERTY, Syntax

MAX_ECHOES = 100_000
ECHO_SECONDS = 600


class Echoes:
    """The messages that a broker with no No Local is expected to send back. They outlast a reconnection."""

    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._expected: Counter[int] = Counter()
        self._arrived: Counter[int] = Counter()
        self._order: deque[tuple[float, int]] = deque()

    def expect(self, message: Publish) -> None:
        self._order.append((self._now() + ECHO_SECONDS, key := hash((message.topic, message.payload))))
        self._expected[key] += 1
        self._expire()

    def is_one(self, message: Publish) -> bool:
        self._expire()
        key = hash((message.topic, message.payload))
        if found := self._arrived[key] < self._expected[key]:
            self._arrived[key] += 1
        return found

    def _expire(self) -> None:
        while self._order and (len(self._order) > MAX_ECHOES or self._order[0][0] < self._now()):
            _, key = self._order.popleft()
            for counts in self._expected, self._arrived:
                if counts[key] > 1:
                    counts[key] -= 1
                else:
                    counts.pop(key, None)


class Translation:
    def __init__(self, settings: BridgeSettings, syntax: Syntax, now: Callable[[], float]) -> None:
        self._settings = settings
        self._syntax = syntax
        self._now = now
        self._inward = index_of(settings.inward)
        self._outward = index_of(settings.outward)
        self._outward_there = index_of(map(settings.at_remote, settings.outward))
        self._echoes = Echoes(now)
        self.expects_echoes = False
        self.replays_until = 0.0
        """Until then, a retained message from the other broker may be one that this bridge once sent."""

    def outward(self, message: Publish) -> bool:
        topic, settings = message.topic, self._settings
        there = settings.at_remote(topic)
        if not (there and topic.startswith(settings.local_prefix)):
            raise refused("local_prefix leaves it no name at the other broker")
        if self._syntax.keyword_of(there) or (there[0] == "$" and not self._outward_there.containing(there)):
            raise refused("its name at the other broker would be a command or a $ topic")
        message.topic = there
        if self.expects_echoes and self._inward.containing(topic):
            self._echoes.expect(message)
        return True

    def inward(self, message: Publish) -> bool:
        settings = self._settings
        topic = settings.local_prefix + message.topic.removeprefix(settings.remote_prefix)
        if not (
            topic and message.topic.startswith(settings.remote_prefix) and self._inward.containing(topic)
        ):
            return False
        if self._syntax.keyword_of(topic):  # The other broker's clients may give this gateway no commands.
            return False
        if self._outward.containing(topic) and self._is_own(message):
            return False
        message.topic = topic
        if message.properties:
            properties = without(message.properties, "subscription_identifiers")
            message.properties = without_user_property(properties, TOKEN_PROPERTY, SYSTEM_PROPERTY)
        return True

    def _is_own(self, message: Publish) -> bool:
        if self.expects_echoes and not message.retain:
            return self._echoes.is_one(message)
        return message.retain and self._now() < self.replays_until
