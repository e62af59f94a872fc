"""The client for ordinary, blocking code."""

from collections.abc import Iterator
from concurrent.futures import Future
from typing import Self

from veilmq.client.core import ClientCore, PurposeList
from veilmq.client.inbox import Message


class PurposeClient(ClientCore):
    """Each call returns once the server has confirmed it, or raises `Refused` or `Unreachable`."""

    def __enter__(self) -> Self:
        self._link.open()
        try:
            self._wait(self._link.connected)
        except BaseException:
            self._link.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._link.close()

    def reserve(self, topic_filter: str, *, allow: PurposeList = (), prohibit: PurposeList = ()) -> None:
        """Ties purposes to a filter, replacing its reservation. With no `allow`, nothing is allowed."""
        self._wait(self._reserve(topic_filter, allow, prohibit))

    def unreserve(self, topic_filter: str) -> None:
        self._wait(self._unreserve(topic_filter))

    def presubscribe(self, client_id: str, topic_filter: str, *, purpose: str | None) -> None:
        """Gives that client's later plain subscription to the filter a purpose. None takes it away."""
        self._wait(self._presubscribe(client_id, topic_filter, purpose))

    def subscribe(self, topic_filter: str, *, purpose: str | None = None, qos: int = 1) -> None:
        self._wait(self._subscribe(topic_filter, purpose, qos))

    def unsubscribe(self, topic_filter: str) -> None:
        self._wait(self._unsubscribe(topic_filter))

    def publish(
        self,
        topic: str,
        payload: bytes | str = b"",
        *,
        purposes: PurposeList | None = None,
        qos: int = 1,
        retain: bool = False,
    ) -> None:
        """`purposes` narrows this one message. At QoS 0 the server neither confirms nor refuses."""
        self._wait(self._publish(topic, payload, purposes, qos, retain))

    def messages(self, *, timeout: float | None = None) -> Iterator[Message]:
        """Ends when the client is closed, or when no message has come for `timeout` seconds."""
        inbox = self._link.inbox
        while True:
            if message := inbox.take():
                yield message
            elif inbox.finished or not _finishes(inbox.arrival(), timeout):
                return

    def _wait(self, answer: Future[None]) -> None:
        if not _finishes(answer, self._timeout):
            raise self._timed_out()


def _finishes(future: Future[None], timeout: float | None) -> bool:
    try:
        future.result(timeout)
    except TimeoutError:
        future.cancel()
        return False
    return True
