"""Takes each message to the sessions that should have it."""

from veilmq.broker.parcels import Copy, Parcel
from veilmq.broker.retained import Retained
from veilmq.broker.routing import Router
from veilmq.broker.session import Session, Subscription
from veilmq.mqtt.limits import Limits
from veilmq.mqtt.packets import Publish
from veilmq.mqtt.ports import Clock, Incidents


class Post:
    def __init__(self, limits: Limits, clock: Clock, incidents: Incidents) -> None:
        self.router = Router()
        self.retained = Retained(limits)
        self._clock = clock
        self._incidents = incidents

    def publish(self, message: Publish, publisher: Session | None) -> None:
        """Raises `Refusal`, before anyone has it, if the message cannot be taken."""
        parcel = None
        if message.retain:
            self.retained.check_room(message, self._clock.now())
            self.retained.keep(parcel := Parcel.of(message, self._clock.now()))
        for reader in self.router.readers(message.topic, publisher):
            outbox = reader.session.outbox
            qos = message.qos and min(message.qos, reader.options.qos)
            retain = message.retain and reader.options.retain_as_published
            if not qos and outbox.direct:
                outbox.direct(message, 0, retain, False, 0, reader.identifiers)
            elif qos or outbox.connected:
                parcel = parcel or Parcel.of(message, self._clock.now())
                self._enqueue(reader.session, Copy(parcel, qos, retain, reader.identifiers, reader.share))

    def replay_retained(self, topic_filter: str, reader: Subscription) -> None:
        outbox = reader.session.outbox
        for parcel in self.retained.matching(topic_filter, self._clock.now()):
            if not outbox.can_replay():
                self._overflowed(reader.session)
                break
            qos = min(parcel.message.qos, reader.options.qos)
            outbox.add(Copy(parcel, qos, True, reader.identifiers, replayed=True))
        # Later, so that the SUBACK for all of the client's filters comes first.
        outbox.pump_soon()

    def hand_to_group(self, copies: list[Copy]) -> None:
        """Gives what a departed member of a shared subscription left behind to those who remain."""
        for copy in copies:
            if copy.share and (group := self.router.group(copy.share)):
                member = group.choose()
                qos = min(copy.parcel.message.qos, member.options.qos)
                retain = copy.parcel.message.retain and member.options.retain_as_published
                self._enqueue(member.session, Copy(copy.parcel, qos, retain, member.identifiers, copy.share))

    def _enqueue(self, session: Session, copy: Copy) -> None:
        if session.outbox.has_room(copy.parcel.size):
            session.outbox.add(copy)
            session.outbox.pump()
        else:
            self._overflowed(session)

    def _overflowed(self, session: Session) -> None:
        detail = "its queue is full (limits.queue_messages, limits.queue_bytes)"
        self._incidents.report("message lost", session.client_id, detail)
