"""The queue of received messages between paho's thread and the application."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from threading import Lock

from veilmq.errors import VeilmqError

MAX_UNREAD_QOS_0 = 100_000


@dataclass(frozen=True, slots=True)
class Message:
    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False
    user_properties: tuple[tuple[str, str], ...] = ()

    @property
    def text(self) -> str:
        return self.payload.decode()


class Inbox:
    """A message is acknowledged when it is taken, so a slow reader's backlog waits in the broker."""

    def __init__(self) -> None:
        self.dropped = 0
        self._closed = False
        self._taking = Lock()
        self._waking = Lock()
        self._unread: deque[tuple[Message, Callable[[], None] | None] | VeilmqError] = deque()
        self._waiters: set[Future[None]] = set()

    def put(self, message: Message, acknowledge: Callable[[], None] | None) -> None:
        if acknowledge is None and len(self._unread) >= MAX_UNREAD_QOS_0:
            self.dropped += 1
        else:
            self._unread.append((message, acknowledge))
            self._wake()

    def put_error(self, error: VeilmqError) -> None:
        self._unread.append(error)
        self._wake()

    def drop_unacknowledged(self) -> None:
        with self._taking:
            self._unread = deque(
                item for item in self._unread if isinstance(item, VeilmqError) or not item[1]
            )

    def close(self) -> None:
        self._closed = True
        self._wake()

    @property
    def finished(self) -> bool:
        return self._closed and not self._unread

    def take(self) -> Message | None:
        with self._taking:
            if not self._unread:
                return None
            item = self._unread.popleft()
            if isinstance(item, VeilmqError):
                raise item
            message, acknowledge = item
            if acknowledge:
                acknowledge()
            return message

    def arrival(self) -> Future[None]:
        """Returns a future that is done when `take` may succeed. Cancelling it loses no message."""
        waiter: Future[None] = Future()
        waiter.add_done_callback(self._waiters.discard)
        self._waiters.add(waiter)
        if self._unread or self._closed:
            self._wake()
        return waiter

    def _wake(self) -> None:
        if self._waiters:
            with self._waking:
                for waiter in list(self._waiters):
                    self._waiters.discard(waiter)
                    if waiter.set_running_or_notify_cancel():
                        waiter.set_result(None)
