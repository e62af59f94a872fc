"""The publisher of a scope's events."""

import time
from contextlib import suppress
from typing import Self, Unpack

from veilmq.blind.events import MAX_EVENT, seal_event
from veilmq.blind.handshake import ask_challenge, listen_for_pass
from veilmq.blind.key_delivery import EventTypeKey, PublisherPass, read_pass
from veilmq.blind.records import Scope
from veilmq.client.batch.connection import BatchConnection
from veilmq.client.batch.route import LoginOptions, Route, check_argument
from veilmq.client.batch.worker import Worker
from veilmq.crypto.keys import AnyPath, Key
from veilmq.crypto.records import BadRecord
from veilmq.errors import Refused, SettingsError
from veilmq.mqtt.packets import Publish
from veilmq.mqtt.topics import check_topic, contains
from veilmq.mqtt.tree import FilterTree


class BlindPublisher:
    """Publishes events. It keeps no state file, and picks up new keys as the authority issues them."""

    def __init__(
        self,
        url: str,
        scope: Scope | AnyPath,
        key: Key | AnyPath,
        *,
        timeout: float = 30,
        **login: Unpack[LoginOptions],
    ) -> None:
        self._scope, self._key, self._route = Scope.given(scope), Key.given(key), Route(url, **login)
        self._timeout = timeout
        self._worker = Worker(lambda: self._route.connect(""), self._on_connect, self._poll)
        self._types: FilterTree[tuple[str, EventTypeKey]] = FilterTree()
        self._revision = self._seq = 0

    def __enter__(self) -> Self:
        self._worker.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._worker.stop()

    def publish(self, topic: str, payload: bytes | str = b"", *, retain: bool = False) -> None:
        """Publishes an event of the narrowest type that has the topic, and waits for the gateway."""
        data = payload.encode() if isinstance(payload, str) else bytes(memoryview(payload))
        if len(data) > MAX_EVENT:
            raise SettingsError(f"an event has at most {MAX_EVENT} bytes: split it")
        check_argument(check_topic, topic)
        seq = 0

        def send(connection: BatchConnection) -> None:
            nonlocal seq
            if not seq:  # A second try keeps its number, so that readers can drop the repeat.
                seq = self._seq = max(self._seq + 1, time.time_ns() // 1000)
            # MQTT clears a retained message by an empty one, which cannot be an event.
            is_clearing = retain and not data
            licence = self._licence(topic, connection)
            event = b"" if is_clearing else seal_event(self._scope, self._key, licence, topic, seq, data)
            connection.publish_all([(topic, event)], retain=retain)

        self._worker.run_job(send, self._timeout)

    def _licence(self, topic: str, connection: BatchConnection) -> EventTypeKey:
        if not self._types.containing(topic):
            connection.drain(self._receive)  # The type may be on its way.
        found = self._types.containing(topic)
        for topic_filter, licence in found:
            if all(contains(other, topic_filter) for other, _ in found):
                return licence
        raise Refused(f"{topic!r} is of no event type: have the authority run `veilmq blind type add`")

    def _on_connect(self, connection: BatchConnection) -> None:
        ask_challenge(connection)
        listen_for_pass(connection, self._scope, self._key, self._route)
        connection.drain(self._receive)
        if not self._revision:
            raise Refused(
                "the gateway has no publisher's pass for this key: give the publisher's key, "
                "or have the authority run `veilmq blind announce`"
            )

    def _poll(self, connection: BatchConnection) -> None:
        self._receive(batch := connection.receive(0 if self._worker.has_jobs else 1, 100))
        connection.acknowledge(batch)

    def _receive(self, batch: list[Publish]) -> None:
        for message in batch:
            with suppress(BadRecord):
                revision, content = read_pass(message.payload, self._scope, self._key)
                if isinstance(content, PublisherPass) and revision > self._revision:
                    self._revision, self._types = revision, FilterTree()
                    for topic_filter, licence in content.types.items():
                        self._types.put(topic_filter, (topic_filter, licence))
