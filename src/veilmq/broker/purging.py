"""Rewrites or removes messages in the broker's memory and journal, after an erasure or for their age."""

from collections.abc import Callable, Iterator

from veilmq.broker.broker import Broker
from veilmq.broker.journal import Content, Published
from veilmq.broker.messages import Revise, StoredMessage, content_of
from veilmq.broker.routing import Session
from veilmq.mqtt.packets import Publish

CHANGED_AT_ONCE = 2000


class Purge:
    """One pass over all that the broker holds in memory."""

    def __init__(
        self, broker: Broker, revise: Revise, doomed_name: Callable[[str], bool], blank: Publish
    ) -> None:
        self._broker = broker
        self._revise = revise
        self._doomed_name = doomed_name
        self._blank = StoredMessage.of(blank, 0)
        self._changed: dict[StoredMessage, StoredMessage | None] = {}
        """What became of each message, so that its copies go on sharing one."""

    def steps(self) -> Iterator[int]:
        """Yields how many messages each small step has changed. Clients may be served between the steps."""
        for stored in self._broker.dispatcher.retained.stored_messages():
            yield self._purge_retained(stored)
        for session in list(self._broker.sessions.by_id.values()):
            yield from self._purge_queue(session)
            if self._still_exists(session):
                self._purge_subscriptions(session)
                yield self._purge_will(session)

    def _revised(self, stored: StoredMessage) -> StoredMessage | None:
        if stored in self._changed:
            return self._changed[stored]
        if (new := stored.revised(self._revise)) is not stored:
            self._changed[stored] = new
        return new

    def _purge_retained(self, stored: StoredMessage) -> bool:
        retained, journal = self._broker.dispatcher.retained, self._broker.journal
        topic, new = stored.message.topic, self._revised(stored)
        if new is stored:
            retained.get(topic, self._broker.queues.clock.now())  # This drops it if it has expired.
            return False
        if not retained.replace(stored, new):
            return False
        if new is None:
            journal.note(Published(Content(topic, b"", 0, True, b"", ""), None, True, []))
        else:
            journal.note(Published(content_of(new.message), new.expires_at, True, []), new.size)
        return True

    def _purge_queue(self, session: Session) -> Iterator[int]:
        outbox, now = session.outbox, self._broker.queues.clock.now()
        copies = [*outbox.in_flight.values(), *outbox.backlog.in_memory()]
        has_expired = False
        for start in range(0, len(copies), CHANGED_AT_ONCE):
            found: dict[StoredMessage, StoredMessage | None] = {}
            for copy in copies[start : start + CHANGED_AT_ONCE]:
                if (new := self._revised(copy.stored)) is not copy.stored:
                    found[copy.stored] = new
                elif copy.stored.is_dead(now):
                    has_expired = True
                yield 0
            if found and self._still_exists(session):
                yield outbox.purge(found, self._blank)
        if has_expired and self._still_exists(session):
            outbox.backlog.take_back(lambda copy: copy.stored.is_dead(now))
            outbox.pump_soon()

    def _purge_subscriptions(self, session: Session) -> None:
        if session.durable:
            for name in list(filter(self._doomed_name, session.subscriptions)):
                self._broker.sessions.unsubscribe(session, name)

    def _purge_will(self, session: Session) -> bool:
        if session.will is None or (will := self._revise(session.will)) is session.will:
            return False
        self._broker.sessions.replace_will(session, will)
        return True

    def _still_exists(self, session: Session) -> bool:
        return self._broker.sessions.by_id.get(session.client_id) is session
