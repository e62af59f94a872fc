"""The life of a session: its start, its will, its time offline and its end."""

from dataclasses import replace
from functools import partial

from veilmq.broker.outbox import Outbox
from veilmq.broker.post import Post
from veilmq.broker.session import Session
from veilmq.mqtt.codes import Refusal
from veilmq.mqtt.limits import Limits
from veilmq.mqtt.packets import NEVER_EXPIRES, Connect
from veilmq.mqtt.ports import Clock, Incidents
from veilmq.mqtt.properties import without


class Sessions:
    def __init__(self, post: Post, limits: Limits, clock: Clock, incidents: Incidents) -> None:
        self._sessions: dict[str, Session] = {}
        self._post = post
        self._limits = limits
        self._clock = clock
        self._incidents = incidents

    def open(self, connect: Connect) -> tuple[Session, bool]:
        """The session, and whether it was there before. The gate has ended any earlier connection to it."""
        earlier = self._sessions.get(connect.client_id)
        if earlier and connect.clean_start:
            self._end(earlier)  # [MQTT-3.1.2-4]
            earlier = None
        session = earlier or Session(connect.client_id, Outbox(self._limits, self._clock))
        self._sessions[connect.client_id] = session
        _cancel_timers(session)  # [MQTT-3.1.3-9]
        session.expiry, session.will = connect.properties.get("session_expiry", 0), connect.will
        return session, earlier is not None

    def leave(self, session: Session) -> None:
        session.outbox.detach()
        if not session.expiry:
            self._end(session)
            return
        if session.will and (delay := session.will.properties.get("will_delay")):
            session.timers.append(self._clock.call_later(delay, partial(self._publish_will, session)))
        else:
            self._publish_will(session)
        if session.expiry != NEVER_EXPIRES:
            session.timers.append(self._clock.call_later(session.expiry, partial(self._end, session)))

    def _end(self, session: Session) -> None:
        del self._sessions[session.client_id]
        _cancel_timers(session)
        for name in list(session.subscriptions):
            self._post.router.remove(name, session)
        # A QoS 2 message that was sent may have arrived, so it must not go to a second member.
        unconfirmed = [copy for copy in session.outbox.in_flight.values() if copy.qos == 1]
        self._post.hand_to_group([*unconfirmed, *session.outbox.queue])
        self._publish_will(session)

    def _publish_will(self, session: Session) -> None:
        will, session.will = session.will, None  # [MQTT-3.1.2-10]
        if will:
            try:
                self._post.publish(replace(will, properties=without(will.properties, "will_delay")), session)
            except Refusal as refusal:
                self._incidents.report("will refused", session.client_id, refusal.text)


def _cancel_timers(session: Session) -> None:
    while session.timers:
        session.timers.pop().cancel()
