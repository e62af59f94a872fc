"""What the broker keeps for one client id."""

from dataclasses import dataclass, field

from veilmq.broker.outbox import Outbox
from veilmq.mqtt.packets import Options, Publish
from veilmq.mqtt.ports import Timer
from veilmq.mqtt.topics import SHARE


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
