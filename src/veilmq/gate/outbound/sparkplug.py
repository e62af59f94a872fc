"""Keeps a Sparkplug host's stream whole: no gap in `seq` for what was withheld, and no unknown alias."""

from collections import OrderedDict
from typing import Final

from veilmq.mqtt.packets import Publish
from veilmq.policy.sparkplug.births import Births
from veilmq.policy.sparkplug.messages import read_numbered
from veilmq.policy.sparkplug.topics import Address
from veilmq.sessions.model import Session

SEQUENCE: Final = 256
MAX_NODES: Final = 100_000
MAX_BIRTH_BYTES: Final = 32 << 20
MAX_REQUESTS: Final = 3
"""A reader causes this many requests for one birth. If they do not help, more would not."""
FIRST_DELAY: Final = 5.0
LONGEST_DELAY: Final = 600.0


class _Count:
    def __init__(self) -> None:
        self.withheld = 0
        """How many numbers the reader is behind the edge node, since its birth."""
        self.latest = 0
        """The edge node's own number on its latest message."""


class SparkplugStreams:
    """One session's state. Only withheld messages are closed up, so a host still notices a real loss."""

    def __init__(self) -> None:
        self._counts: dict[tuple[str | None, str, str], _Count] = {}
        """By purpose, group and edge node."""
        self._births = Births(MAX_BIRTH_BYTES)
        self._brought_births: set[int] = set()
        self._shown: dict[tuple[str, str], set[str]] = {}
        """By edge node, the topics of the births that the reader got under pseudonyms."""
        self._shown_count = 0
        self._requests: dict[str, int] = {}
        """By the topic of a missing birth, how often it was requested."""

    def births(self, session: Session) -> Births:
        """The births that this reader has met. They count only as long as it would meet the next too."""
        if not self._brought_births <= session.by_identifier.keys():
            self.forget_births()
        return self._births

    def forget_births(self) -> None:
        self._births, self._brought_births = Births(MAX_BIRTH_BYTES), set()
        self._requests.clear()

    def learn(self, birth: Address, payload: bytes, identifiers: list[int]) -> None:
        self._births.learn(birth, payload)
        self._brought_births.update(identifiers)

    def note_shown(self, birth: Address, topics: list[str]) -> None:
        """Records the pseudonymous topics under which the reader got a birth."""
        key = birth.group, birth.node
        if birth.device is None:
            self._shown_count -= len(self._shown.pop(key, ()))
        if self._shown_count >= MAX_NODES:
            self._shown, self._shown_count = {}, 0
        for topic in topics:
            self._requests.pop(topic, None)
            if not self.was_shown(birth, topic):
                self._shown.setdefault(key, set()).add(topic)
                self._shown_count += 1

    def was_shown(self, address: Address, birth_topic: str) -> bool:
        return birth_topic in self._shown.get((address.group, address.node), ())

    def may_request(self, birth_topic: str) -> bool:
        return (
            self._requests.get(birth_topic, 0 if len(self._requests) < MAX_NODES else MAX_REQUESTS)
            < MAX_REQUESTS
        )

    def count_request(self, birth_topic: str) -> None:
        self._requests[birth_topic] = self._requests.get(birth_topic, 0) + 1

    def renumbered(self, purpose: str | None, address: Address, shown: Publish, *, is_late: bool) -> Publish:
        """`is_late` is for a message that was held back, and now follows those that have overtaken it."""
        count = self._counts.get((purpose, address.group, address.node))
        if count is None or address.type == "NBIRTH" or not address.is_sequenced:
            return shown
        message = read_numbered(shown.payload) if is_late or count.withheld else None
        if message is None:
            return shown
        message.seq = ((count.latest + 1 if is_late else message.seq) - count.withheld) % SEQUENCE
        payload = bytes(message.SerializeToString())
        return Publish(shown.topic, payload, shown.qos, shown.retain, False, 0, shown.properties, shown.stamp)

    def count(self, purpose: str | None, address: Address, payload: bytes, *, was_sent: bool) -> None:
        key = purpose, address.group, address.node
        if address.type == "NBIRTH":
            self._counts.pop(key, None)
        elif address.is_sequenced and (key in self._counts or not was_sent):
            message = read_numbered(payload)
            if message is not None:
                if key not in self._counts and len(self._counts) >= MAX_NODES:
                    del self._counts[next(iter(self._counts))]
                count = self._counts.setdefault(key, _Count())
                count.latest = message.seq
                count.withheld += not was_sent

    def count_late(self, purpose: str | None, address: Address) -> None:
        count = self._counts.get((purpose, address.group, address.node))
        if count is not None and address.is_sequenced:
            count.withheld -= 1


class RebirthRequests:
    """Spaces out the requests to each edge node, ever further apart while they do not help."""

    def __init__(self) -> None:
        self._asked: OrderedDict[tuple[str, str], tuple[float, float]] = OrderedDict()
        """When each was last asked, and how long to wait after that."""

    def is_due(self, address: Address, now: float) -> bool:
        key = address.group, address.node
        asked_at, delay = self._asked.get(key, (now - 2 * LONGEST_DELAY - 1, 0.0))
        if now < asked_at + delay:
            return False
        has_helped = now > asked_at + delay + LONGEST_DELAY
        self._asked[key] = now, FIRST_DELAY if has_helped else min(2 * delay, LONGEST_DELAY)
        self._asked.move_to_end(key)
        if len(self._asked) > MAX_NODES:
            self._asked.popitem(last=False)
        return True
