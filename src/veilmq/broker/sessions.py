"""The life cycle of the broker's sessions: start, will, time offline and end."""

from dataclasses import replace
from functools import partial

from veilmq.broker.backlog import Queues
from veilmq.broker.dispatcher import Dispatcher
from veilmq.broker.journal import SessionEnded, SessionSaved, Unsubscribed
from veilmq.broker.messages import QueuedCopy, content_of
from veilmq.broker.outbox import Outbox
from veilmq.broker.routing import Session
from veilmq.mqtt.packets import NEVER_EXPIRES, Connect, Publish
from veilmq.mqtt.properties import without


class Sessions:
    def __init__(self, dispatcher: Dispatcher, queues: Queues) -> None:
        self.by_id: dict[str, Session] = {}
        self._dispatcher = dispatcher
        self._queues = queues
        self._clock = queues.clock
        self._journal = queues.journal

    def create(self, client_id: str) -> Session:
        outbox = Outbox(client_id, self._queues, partial(self._pass_on, client_id))
        self.by_id[client_id] = session = Session(client_id, outbox)
        return session

    def open(self, connect: Connect) -> tuple[Session, bool]:
        """The session, and whether it was there before. The gate has ended any earlier connection to it."""
        earlier = self.by_id.get(connect.client_id)
        if earlier and connect.clean_start:
            self._end(earlier)  # [MQTT-3.1.2-4]
            earlier = None
        session = earlier or self.create(connect.client_id)
        _cancel_timers(session)  # [MQTT-3.1.3-9]
        session.expiry, session.will = connect.properties.get("session_expiry", 0), connect.will
        session.outbox.backlog.durable |= session.expiry > 0
        session.journaled |= session.durable or session.will is not None
        session.left_at = None
        self._save(session)
        return session, earlier is not None

    def leave(self, session: Session) -> None:
        """Takes a session offline. After a restart, its client may have left long ago."""
        session.outbox.detach()
        session.left_at = session.left_at or self._clock.now()
        away = max(0.0, self._clock.now() - session.left_at)
        if session.expiry <= away:
            self._end(session)
            return
        delay = session.will.properties.get("will_delay", 0) if session.will else 0
        if delay > away:
            session.timers.append(self._clock.call_later(delay - away, partial(self._will_is_due, session)))
        else:
            self._publish_own(session)
        self._save(session)
        if session.expiry != NEVER_EXPIRES:
            session.timers.append(self._clock.call_later(session.expiry - away, partial(self._end, session)))

    def discard(self, client_id: str) -> None:
        session = self.by_id.get(client_id)
        if session and session.left_at is not None:
            session.will = None
            self._end(session)

    def unsubscribe(self, session: Session, name: str) -> None:
        session.outbox.backlog.end_replay(name)
        if self._dispatcher.router.remove(name, session) and session.durable:
            self._journal.note(Unsubscribed(session.client_id, name))

    def replace_will(self, session: Session, will: Publish | None) -> None:
        session.will = will
        self._save(session)

    def _save(self, session: Session) -> None:
        if session.journaled:
            will = content_of(session.will) if session.will else None
            self._journal.note(SessionSaved(session.client_id, session.expiry, session.left_at, will))

    def _end(self, session: Session) -> None:
        del self.by_id[session.client_id]
        _cancel_timers(session)
        for name in list(session.subscriptions):
            self._dispatcher.router.remove(name, session)
        backlog = session.outbox.backlog
        # A QoS 2 message that was sent may have arrived, so it must not go to a second member.
        unconfirmed = [copy for copy in session.outbox.in_flight.values() if copy.qos == 1 or not copy.sent]
        self._dispatcher.return_to_group([*unconfirmed, *backlog.in_memory()])
        session.outbox.end(keep_pages=backlog.paged is not None and backlog.paged.shared)
        self._publish_own(session)
        if session.journaled:
            self._journal.note(SessionEnded(session.client_id))

    def _pass_on(self, client_id: str, copy: QueuedCopy) -> bool:
        """Returns a paged copy to the group that its reader has left, if the group has other members."""
        assert copy.share
        if copy.share in self.by_id[client_id].subscriptions or not self._dispatcher.router.group(copy.share):
            return False
        self._dispatcher.return_to_group([copy])
        return True

    def _will_is_due(self, session: Session) -> None:
        self._publish_own(session)
        self._save(session)

    def _publish_own(self, session: Session) -> None:
        will, session.will = session.will, None  # [MQTT-3.1.2-10]
        if will:
            message = replace(will, properties=without(will.properties, "will_delay"))
            self._dispatcher.announce(message, session)


def _cancel_timers(session: Session) -> None:
    while session.timers:
        session.timers.pop().cancel()
