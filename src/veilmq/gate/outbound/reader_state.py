"""The part of a session's deliveries that outlasts each connection."""

from veilmq.gate.outbound.duplicates import DuplicateFilter
from veilmq.gate.outbound.inflight import Unacknowledged
from veilmq.gate.outbound.retries import Retries
from veilmq.gate.outbound.sparkplug import SparkplugStreams


class ReaderState:
    def __init__(self) -> None:
        self.unacknowledged = Unacknowledged()
        self.failures: Retries | None = None
        self.duplicates: DuplicateFilter | None = None
        self.sparkplug: SparkplugStreams | None = None
        """None until a Sparkplug message is withheld or changed. From then on, each is followed."""
