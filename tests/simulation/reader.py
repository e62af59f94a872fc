"""A subscriber, which keeps track of the copies that the broker must have offered to its gate."""

import json

from veilmq.mqtt import packets as p


class Reader:
    def __init__(self, deployment, name, purpose, version, qos):
        self._deployment, self._version, self._qos = deployment, version, qos
        self.name, self.declared = name, purpose
        self.peer, self.acknowledges = None, True
        self._is_subscribed = self._resumed = False
        self._offered, self._queued, self._unacknowledged = [], [], []

    def connect(self, *, afresh=False):
        lasting = {"session_expiry": p.NEVER_EXPIRES}
        afresh = afresh and self._version == 5  # Before MQTT 5, a clean session would not last.
        self.peer = self._deployment.login(
            self.name, self.name, self._version, persistent=True, clean=afresh, properties=lasting
        )
        self._resumed, self.acknowledges = self.peer.connack.session_present, True
        waiting, self._unacknowledged, self._queued = self._unacknowledged + self._queued, [], []
        self._is_subscribed &= self._resumed
        for message in waiting if self._resumed else ():
            self.offer(message)

    def drop(self):
        if self.peer:
            self.peer.drop()
            self.peer = None

    def subscribe(self, retained):
        """A refusal leaves an earlier subscription as it is, and brings no retained message."""
        text = f"!AP/#{{{self.declared}}}" if self.declared else "#"
        is_granted = self.peer.subscribe(text, qos=self._qos) == [self._qos]
        if is_granted:
            self._is_subscribed = True
            self._offered += [(message, False) for message in retained]
        return is_granted

    def offer(self, message):
        if self._is_subscribed and self.peer:
            self._offered.append((message, not self._resumed))
        elif self._is_subscribed and message.qos:
            self._queued.append(message)

    def take(self):
        """For each copy offered since the last look: the message, whether it was live, and what came."""
        if not self.peer:
            return []
        offered, self._offered, arrived = self._offered, [], {}
        while packets := self.peer.take():
            for packet in packets:
                if isinstance(packet, p.Publish):
                    fields = json.loads(packet.payload)
                    arrived.setdefault(fields["n"], []).append((packet, fields))
                self._answer(packet)
        assert not self.peer.closed, f"{self.name} was disconnected"
        found = []
        for message, live in offered:
            packet, fields = arrived[message.number].pop() if arrived.get(message.number) else (None, None)
            found.append((message, live, fields))
            if packet:
                assert (packet.topic, packet.qos) == (message.topic, min(message.qos, self._qos)), packet
                if packet.qos and not self.acknowledges:
                    self._unacknowledged.append(message)
        assert not any(arrived.values()), f"{self.name} got copies that were not due: {arrived}"
        return found

    def _answer(self, packet):
        if isinstance(packet, p.Pubrel):
            self.peer.send(p.Pubcomp(packet.packet_id))
        elif packet.qos and self.acknowledges:
            self.peer.send((p.Puback if packet.qos == 1 else p.Pubrec)(packet.packet_id))
