"""What the backend knows of fences and clients, and how it has that written down."""

from dataclasses import dataclass
from math import inf
from typing import Protocol

from msgspec import Struct

from veilmq.geo.regions import Region
from veilmq.geo.wire import Report, Terms


@dataclass(frozen=True, slots=True)
class Settings:
    hysteresis: float = 25
    """Metres beyond a fence at which a client has left it."""
    position_lifetime: float = 600
    bare_topics: bool = True
    """Whether to take messages whose id is only the payload's own claim."""
    fences: int = 1_000_000
    fence_bytes: int = 2 << 30
    clients: int = 1_000_000
    interests_per_client: int = 256


class Fence:
    __slots__ = ("expires", "id", "region", "seq", "source", "terms", "ties")

    def __init__(self, source: str, fence_id: str, terms: Terms, region: Region, seq: int) -> None:
        self.source = source
        self.id = fence_id
        self.terms = terms
        self.region = region
        self.seq = seq
        self.expires: float | None = None
        self.ties: dict[Client, Tie] = {}


class Tie(Struct, gc=False):
    """What there has been between one client and one fence."""

    told: int = 0
    """The `seq` that the client was last sent."""
    cached: bool = False
    """Whether it keeps that notice, and so has to hear when it no longer holds."""
    entered_at: float | None = None
    """Set while the client is inside."""
    entered_by_its_clock: float | None = None
    dwelt: bool = False
    due: float | None = None
    """When a timer will look at its dwelling. It is not stored."""


class Client:
    __slots__ = (
        "fix_time",
        "heard_at",
        "id",
        "interests",
        "knows_outside",
        "owner",
        "report",
        "ties",
        "watched",
    )

    def __init__(self, client_id: str) -> None:
        self.id = self.owner = client_id
        self.interests: set[str] = set()
        self.report = Report([])
        self.heard_at = self.fix_time = -inf
        self.ties: dict[Fence, Tie] = {}
        self.watched: set[Fence] = set()
        """The fences that it is inside, and whose leaving would mean something."""
        self.knows_outside = False
        """Whether every OUT fence of its interests has been told or is watched."""


class Journal(Protocol):
    """Positions are never written down."""

    def put_fence(self, fence: Fence) -> None: ...

    def drop_fence(self, fence: Fence) -> None: ...

    def put_interest(self, client: Client, topic: str, *, active: bool) -> None: ...

    def put_tie(self, client: Client, fence: Fence, tie: Tie | None) -> None: ...

    def scrub(self) -> None:
        """What has been dropped so far must leave no trace."""


class Forgetful:
    """The journal of a backend that keeps nothing, as in a simulation."""

    def _ignore(self, *_: object, **__: object) -> None:
        pass

    put_fence = drop_fence = put_interest = put_tie = scrub = _ignore
