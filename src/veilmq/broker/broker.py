"""The broker as gates meet it: one MQTT 5 connection each, in packet objects and not in bytes."""

from veilmq.broker.post import Post
from veilmq.broker.session import Session, Subscription
from veilmq.broker.sessions import Sessions
from veilmq.mqtt import packets
from veilmq.mqtt.codes import Reason, Refusal
from veilmq.mqtt.limits import Limits
from veilmq.mqtt.packets import MAX_PACKET_ID, Packet, Puback, Publish, Pubrec
from veilmq.mqtt.ports import Clock, Deliver, Downstream, Incidents
from veilmq.mqtt.properties import NO_PROPERTIES
from veilmq.mqtt.topics import split_share

_SEND_RETAINED, _SEND_RETAINED_IF_NEW = 0, 1


class Broker:
    def __init__(self, limits: Limits, clock: Clock, incidents: Incidents) -> None:
        self.post = Post(limits, clock, incidents)
        self.sessions = Sessions(self.post, limits, clock, incidents)
        self.incidents = incidents

    def connect(self, gate: Downstream) -> "Connection":
        return Connection(self, gate)


class Connection:
    """It trusts its gate to have checked the protocol, and to send CONNECT first."""

    _session: Session

    def __init__(self, broker: Broker, gate: Downstream) -> None:
        self._broker = broker
        self._post = broker.post
        self._reply = gate.reply
        self._window = MAX_PACKET_ID
        self._open = False

    def publish(self, message: Publish) -> None:
        session, qos = self._session, message.qos
        reason, properties = 0, NO_PROPERTIES
        if qos < 2 or message.packet_id not in session.unreleased:
            try:
                self._post.publish(message, session)
            except Refusal as refusal:
                self._broker.incidents.report("publish refused", session.client_id, refusal.text)
                reason, properties = refusal.code, {"reason_string": refusal.text}
        if qos == 1:
            self._reply(Puback(message.packet_id, reason, properties))
        elif qos == 2:
            if not reason:
                session.unreleased.add(message.packet_id)
            self._reply(Pubrec(message.packet_id, reason, properties))

    def send(self, packet: Packet) -> None:
        if isinstance(packet, packets.Connect):
            self._connect(packet)
        elif self._open:
            self._handle(packet)

    def start(self, deliver: Deliver) -> None:
        self._session.outbox.attach(deliver, self._reply, self._window)

    def pause(self) -> None:
        self._session.outbox.pause()

    def resume(self) -> None:
        self._session.outbox.resume()

    def close(self) -> None:
        if self._open:
            self._open = False
            self._broker.sessions.leave(self._session)

    def _handle(self, packet: Packet) -> None:
        session = self._session
        match packet:
            case Puback():
                session.outbox.finish(packet.packet_id, qos=1)
            case Pubrec():
                session.outbox.received(packet)
            case packets.Pubcomp():
                session.outbox.finish(packet.packet_id, qos=2)
            case packets.Pubrel():
                known = packet.packet_id in session.unreleased
                session.unreleased.discard(packet.packet_id)
                self._reply(
                    packets.Pubcomp(packet.packet_id, 0 if known else Reason.PACKET_IDENTIFIER_NOT_FOUND)
                )
            case packets.Subscribe():
                self._subscribe(packet)
            case packets.Unsubscribe():
                self._unsubscribe(packet)
            case packets.Disconnect():
                session.expiry = packet.properties.get("session_expiry", session.expiry)
                if packet.reason == Reason.SUCCESS:
                    session.will = None  # [MQTT-3.14.4-3]
                self.close()

    def _connect(self, packet: packets.Connect) -> None:
        self._session, present = self._broker.sessions.open(packet)
        self._window = packet.properties.get("receive_maximum", MAX_PACKET_ID)
        self._open = True
        self._reply(packets.Connack(Reason.SUCCESS, present))

    def _subscribe(self, packet: packets.Subscribe) -> None:
        session = self._session
        identifiers = tuple(packet.properties.get("subscription_identifiers", ()))
        for name, options in packet.requests:
            group, topic_filter = split_share(name)
            subscription = Subscription(session, options, identifiers, name if group else None)
            wanted = options.retain_handling == _SEND_RETAINED or (
                options.retain_handling == _SEND_RETAINED_IF_NEW and name not in session.subscriptions
            )
            self._post.router.add(name, subscription)
            if wanted and not group:
                self._post.replay_retained(topic_filter, subscription)
        self._reply(packets.Suback(packet.packet_id, [options.qos for _, options in packet.requests]))

    def _unsubscribe(self, packet: packets.Unsubscribe) -> None:
        session, outbox = self._session, self._session.outbox
        reasons: list[int] = []
        outbox.pump()
        for name in packet.filters:
            existed = self._post.router.remove(name, session)
            reasons.append(Reason.SUCCESS if existed else Reason.NO_SUBSCRIPTION_EXISTED)
        if shares := {name for name in packet.filters if self._post.router.group(name)}:
            self._post.hand_to_group(outbox.take_back(lambda copy: copy.share in shares))
        self._reply(packets.Unsuback(packet.packet_id, reasons))
