"""The interfaces between the gate and the broker, and to the clock and the incident log."""

from collections.abc import Callable, Sequence
from typing import Protocol

from veilmq.mqtt.packets import Packet, Publish


class Deliver(Protocol):
    def __call__(
        self,
        message: Publish,
        qos: int,
        retain: bool,
        dup: bool,
        packet_id: int,
        identifiers: Sequence[int],
        /,
    ) -> None:
        """One copy of a message. Readers share `message`, whose own QoS and flags do not count here."""


class Upstream(Protocol):
    """One MQTT 5 connection to a broker, as its gate sees it."""

    def send(self, packet: Packet) -> None: ...

    def publish(self, message: Publish) -> None: ...

    def publish_own(self, message: Publish) -> None:
        """Publishes what no client awaits an answer to, such as a will, so a refusal is not retried."""

    def start(self, deliver: Deliver) -> None:
        """Starts deliveries. Nothing is delivered between the CONNACK and this call."""

    def pause(self) -> None:
        """Deliver nothing more until `resume`. The backlog stays in the broker."""

    def resume(self) -> None: ...

    def close(self) -> None:
        """Without a DISCONNECT before it, this counts as a lost connection, and the will is published."""


class Downstream(Protocol):
    """The gate, as the broker sees it."""

    def reply(self, packet: Packet) -> None:
        """Any packet but PUBLISH. A DISCONNECT or a refusing CONNACK is the last."""

    def set_upstream_full(self, full: bool) -> None:
        """While the broker cannot keep up, the gate reads no more from its client."""


class AnyBroker(Protocol):
    """The broker behind the gates, embedded or remote."""

    @property
    def checks_credentials(self) -> bool:
        """Whether the broker may still refuse a client that the gate has authenticated."""

    @property
    def is_embedded(self) -> bool:
        """Whether the broker is in this process, where it answers requests even before `start`."""

    def connect(self, gate: Downstream) -> Upstream: ...

    def discard(self, client_id: str) -> None:
        """Ends a session that nobody can resume, if the broker offers a way."""


class QueueFilter(Protocol):
    """The policy, as the embedded broker's queues see it."""

    def withholds(self, client_id: str, identifiers: Sequence[int], message: Publish, is_long: bool) -> bool:
        """True if this copy can never be delivered. It then counts as withheld, and must not be queued.

        Only a long queue also drops what the retraction of a rule could still release.
        """


class Timer(Protocol):
    def cancel(self) -> None: ...


class Clock(Protocol):
    def now(self) -> float:
        """A steady time, in seconds. It never runs backwards and no jump moves it, across restarts too.

        It counts ordinary downtime. It starts at the time of day and may fall behind, so it is no date.
        """

    def time_of_day(self) -> float:
        """Seconds since 1970. Tokens and consents end by this one, but nothing may be deleted by it.

        It follows the system's clock forwards at once, and backwards only when a jump is corrected.
        """

    def call_later(self, seconds: float, callback: Callable[[], object], /) -> Timer: ...


class Incidents(Protocol):
    def report(self, kind: str, client_id: str, detail: str) -> None:
        """Counts something that an operator should hear of. Cheap enough to call for every message."""
