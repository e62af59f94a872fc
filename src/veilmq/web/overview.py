"""What the pages and the metrics may ask of the running gateways."""

from typing import Any, NamedTuple, Protocol

from msgspec import Struct

from veilmq.admin.sessions import QueueTotals, SessionState
from veilmq.audit.meter import FlowRate
from veilmq.store.shared.presence import Connected


class Figures(Struct, frozen=True, kw_only=True):
    """What a gateway says of itself. Others read it from the store, so every field needs a default."""

    version: str = ""
    state: str = "ready"
    started: float = 0
    revision: int = 0
    connections: int = 0
    copies: list[tuple[str, str, int]] = []
    """Since the start, by outcome and reason."""
    incidents: dict[str, int] = {}
    audit_is_written: bool = True
    clock: str = ""
    """What is amiss with its clock."""
    cpu_seconds: float = 0
    peak_memory: int = 0
    rates: tuple[float, float] = 0, 0
    """Copies delivered and withheld, a second."""
    flows: list[FlowRate] = []
    unassigned: dict[str, int] = {}
    """The busiest unassigned topics, each with its messages so far."""


class GatewayState(NamedTuple):
    number: int
    name: str
    worker: int | None
    """Its place among the processes behind this port. None if it is behind another."""
    figures: Figures


class Overview(Protocol):
    name: str
    broker: str
    store: str

    async def gateways(self) -> list[GatewayState]: ...

    async def clients(self, text: str, start: int, size: int) -> tuple[list[Connected], int]: ...


class BrokerSessions(Protocol):
    """The embedded broker's sessions. Before a remote broker, all but `totals` raise `Refusal`."""

    async def totals(self) -> QueueTotals | None: ...

    async def search(self, text: str, start: int, size: int) -> tuple[list[SessionState], int]:
        """A page of those with the text in their client id or user, longest queue first, and their count."""

    def get(self, client_id: str) -> SessionState: ...

    async def end(self, client_id: str, by: str) -> SessionState: ...


class Fences(Protocol):
    """The geofence backend's, and nothing of its clients."""

    def exist(self) -> bool: ...

    async def search(self, text: str, start: int, size: int) -> tuple[list[dict[str, Any]], int]: ...

    async def put(self, source: str, fence: dict[str, Any]) -> None:
        """Returns once the backend has stored it, or with no region dropped it. Raises `Refusal`."""
