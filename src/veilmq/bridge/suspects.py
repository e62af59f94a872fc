"""`Suspects` finds a message that makes the other broker hang up, which is how MQTT 3.1.1 refuses one."""

from collections import Counter

from veilmq.mqtt.packets import Publish

WATCHED_AFTER, SET_ASIDE_AFTER = 2, 4


def fingerprint(message: Publish) -> int:
    return hash((message.packet_id, message.topic, message.payload))


class Suspects:
    """A suspect is dropped only once another message has crossed in its place, so an outage costs nothing."""

    def __init__(self) -> None:
        self._hang_ups: Counter[int] = Counter()

    def blame(self, message: int) -> None:
        """The broker has hung up, and this was the first message that it had not answered."""
        self._hang_ups[message] += 1

    def is_set_aside(self, message: Publish) -> bool:
        return bool(self._hang_ups) and self._hang_ups[fingerprint(message)] >= SET_ASIDE_AFTER

    def window(self) -> int | None:
        """While a message is suspect, only one is sent at a time."""
        counts = self._hang_ups.values()
        return (
            1 + sum(one >= SET_ASIDE_AFTER for one in counts)
            if max(counts, default=0) >= WATCHED_AFTER
            else None
        )

    def clear(self) -> None:
        self._hang_ups.clear()
