"""The records that the broker journals so that a crash loses nothing, and the journal's interface.

These classes are the format on disk: a record is an array of its tag and its fields. A change to one needs
a new version in `journal/segments.py`, and a way to read the old.
"""

from collections.abc import Callable
from typing import Any, Protocol

from msgspec import Struct

from veilmq.errors import Refusal


class _Row(Struct, array_like=True, gc=False):
    pass


class Content(_Row):
    topic: str
    payload: bytes
    qos: int
    retain: bool
    properties: bytes
    """As in an MQTT 5 packet, or empty."""
    stamp: Any
    """Written as text, and read back as that text."""


class Queued(_Row):
    client_id: str
    number: int
    qos: int
    retain: bool
    identifiers: tuple[int, ...]
    share: str | None
    replayed: bool
    """Whether it comes from the retained messages. Such a copy is at the front of its queue."""
    packet_id: int = 0
    received: bool = False


class SessionSaved(_Row, tag=1):
    client_id: str
    expiry: int
    left_at: float | None
    will: Content | None


class SessionEnded(_Row, tag=2):
    client_id: str


class Subscribed(_Row, tag=3):
    client_id: str
    name: str
    options: int
    identifiers: tuple[int, ...]


class Unsubscribed(_Row, tag=4):
    client_id: str
    name: str


class Published(_Row, tag=5):
    content: Content
    expires_at: float | None
    retained: bool
    """Whether it replaces its topic's retained message. An empty payload clears that."""
    copies: list[Queued]


class Progressed(_Row, tag=6):
    """A copy was given its packet id, or its PUBREC came."""

    number: int
    packet_id: int
    received: bool


class Finished(_Row, tag=7):
    number: int


class Unreleased(_Row, tag=8):
    client_id: str
    packet_id: int


class Released(_Row, tag=9):
    client_id: str
    packet_id: int


class Paged(Struct, array_like=True, gc=False, tag=10, frozen=True):
    """The part of a queue that is in the page files. Its copies are no longer alive in the journal."""

    client_id: str
    """Empty once the session has ended, while its shared messages are still to go back to their groups."""
    queue: int
    """The queue's name in the page files."""
    first: int
    last: int
    """It holds the copies with numbers from `first` to `last`, which may be none."""
    messages: int
    bytes: int
    shared: bool
    """Whether any of them came by a shared subscription."""


class PageFiles(_Row, tag=11):
    """The page files in use, oldest first."""

    numbers: list[int]


class ReplayStarted(_Row, tag=12):
    """A subscription's retained messages are due, at this position in the queue."""

    client_id: str
    name: str
    number: int


class ReplayEnded(_Row, tag=13):
    client_id: str
    name: str


Record = (
    SessionSaved
    | SessionEnded
    | Subscribed
    | Unsubscribed
    | Published
    | Progressed
    | Finished
    | Unreleased
    | Released
    | Paged
    | PageFiles
    | ReplayStarted
    | ReplayEnded
)
OnCommit = Callable[[Refusal | None], None]


class Journal(Protocol):
    """Records reach the disk in order, many in one commit. Callbacks come in that order too."""

    behind: bool
    """Whether so much waits for the disk that publishers should be held back."""

    def note(self, record: Record, size: int = 0) -> None:
        """Records what has already happened. If the disk fails, the write is retried until it works."""

    def propose(self, records: list[Record], size: int, done: OnCommit) -> None:
        """Records what may happen only if it can be written. If the disk fails, it is dropped."""

    def sync(self, done: OnCommit) -> None:
        """Calls back once all so far is on disk, or could not be put there."""


def when_durable(journal: Journal, then: Callable[[], None]) -> None:
    """Calls back once everything so far is on disk, however many retries that takes."""
    journal.sync(lambda refusal: when_durable(journal, then) if refusal else then())
