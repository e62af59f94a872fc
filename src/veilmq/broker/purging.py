"""Removes an erased subject's messages and stored subscriptions from the broker's memory and journal."""

from collections.abc import Callable, Iterator

from veilmq.broker.broker import Broker
from veilmq.broker.journal import Content, Published
from veilmq.broker.messages import StoredMessage
from veilmq.mqtt.packets import Publish


def purge(
    broker: Broker, doomed: Callable[[Publish], bool], doomed_name: Callable[[str], bool], blank: Publish
) -> Iterator[int]:
    """Yields how many messages each small step has dropped. Clients may be served between the steps."""
    retained, blank_stored = broker.dispatcher.retained, StoredMessage.of(blank, 0)
    for stored in retained.stored_messages():
        if is_dropped := doomed(stored.message) and retained.remove(stored):
            cleared = Content(stored.message.topic, b"", 0, True, b"", "")
            broker.journal.note(Published(cleared, None, True, []))
        yield is_dropped
    for session in list(broker.sessions.by_id.values()):
        found: set[StoredMessage] = set()
        for copy in [*session.outbox.in_flight.values(), *session.outbox.backlog.in_memory()]:
            if doomed(copy.stored.message):
                found.add(copy.stored)
            yield 0
        if broker.sessions.by_id.get(session.client_id) is session:
            dropped = session.outbox.purge(found, blank_stored) if found else 0
            if session.durable:
                for name in list(filter(doomed_name, session.subscriptions)):
                    broker.sessions.unsubscribe(session, name)
            if session.will is not None and doomed(session.will):
                broker.sessions.drop_will(session)
                dropped += 1
            yield dropped
