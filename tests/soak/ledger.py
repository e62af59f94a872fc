"""What was sent, acknowledged and delivered, and what is wrong with that."""

from collections import Counter, defaultdict
from threading import Lock
from typing import NamedTuple


class Message(NamedTuple):
    number: int
    topic: str
    qos: int
    size: int
    audience: frozenset[str]
    """The readers who must get it. To all others it is forbidden."""

    @property
    def payload(self):
        return b"%08d" % self.number * (self.size // 8)


class Ledger:
    def __init__(self, qos_of_reader):
        self._qos_of_reader = qos_of_reader
        self._lock = Lock()
        self._messages = {}
        self._deliveries = Counter()
        self._faults = defaultdict(list)
        self.outstanding = set()
        """Each reader and message number that is acknowledged but not delivered."""
        self.counts = Counter()

    def new_message(self, topic, qos, size, audience):
        with self._lock:
            number = len(self._messages)
            self._messages[number] = message = Message(number, topic, qos, size, frozenset(audience))
        return message

    def acknowledged(self, message):
        with self._lock:
            copies = ((reader, message.number) for reader in message.audience)
            self.outstanding.update(copy for copy in copies if copy not in self._deliveries)
            self.counts[f"acknowledged at QoS {message.qos}"] += 1
            self.counts["copies to withhold"] += len(self._qos_of_reader) - len(message.audience)

    def delivered(self, reader, topic, payload):
        with self._lock:
            message = self._messages.get(int(payload[:8])) if payload[:8].isdigit() else None
            if not message or (topic, payload) != (message.topic, message.payload):
                self._faults["damaged"].append((reader, topic, payload[:24]))
                return
            copy = reader, message.number
            self.outstanding.discard(copy)
            self._deliveries[copy] += 1
            if reader not in message.audience:
                self._faults["forbidden"].append(copy)
            elif self._deliveries[copy] == 1:
                self.counts["delivered"] += 1
            elif message.qos == self._qos_of_reader[reader] == 2:
                self._faults["duplicated at QoS 2"].append(copy)
            else:
                self.counts["repeated at QoS 1"] += 1

    def count(self, what):
        with self._lock:
            self.counts[what] += 1

    def fault(self, kind, detail):
        with self._lock:
            self._faults[kind].append(detail)

    def faults(self):
        """By kind. Whatever is still on its way counts as lost, so ask at the end."""
        with self._lock:
            return {**self._faults, **({"lost": sorted(self.outstanding)} if self.outstanding else {})}
