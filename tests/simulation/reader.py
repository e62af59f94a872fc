"""A subscriber, which keeps track of the copies that the broker must have offered to its gate."""

import json
from typing import NamedTuple

from tests.simulation.history import contains
from veilmq.mqtt import packets as p

KEEP_ALIVE = 20


class Offer(NamedTuple):
    message: object
    live: bool
    screened_in: object = None
    """The moment at which the broker kept it out of the queue, if it did."""


class Reader:
    def __init__(self, deployment, name, purpose, version, qos, topic_filter="#"):
        self._deployment, self._version, self._qos = deployment, version, qos
        self.name, self.declared, self.filter = name, purpose, topic_filter
        self.peer, self.acknowledges, self.offered = None, True, []
        self._is_subscribed = self._resumed = False
        self._queued, self._unacknowledged = [], []

    def connect(self, *, afresh=False):
        lasting = {"properties": {"session_expiry": p.NEVER_EXPIRES}, "keep_alive": KEEP_ALIVE}
        afresh = afresh and self._version == 5  # Before MQTT 5, a clean session would not last.
        self.peer = self._deployment.login(
            self.name, self.name, self._version, persistent=True, clean=afresh, **lasting
        )
        self._resumed, self.acknowledges = self.peer.connack.session_present, True
        waiting, self._unacknowledged, self._queued = self._unacknowledged + self._queued, [], []
        self._is_subscribed &= self._resumed
        self.offered = [one._replace(live=False) for one in waiting if self._resumed]

    def drop(self):
        if self.peer:
            self.peer.drop()
            self._unacknowledged += [one for one in self.offered if one.message.qos]
            self.peer, self.offered = None, []

    def ping(self):
        if self.peer:
            self.peer.send(p.Pingreq())

    def subscribe(self, retained):
        """A refusal leaves an earlier subscription as it is, and brings no retained message."""
        text = f"!AP/{self.filter}{{{self.declared}}}" if self.declared else self.filter
        is_granted = self.peer.subscribe(text, qos=self._qos) == [self._qos]
        if is_granted:
            self._is_subscribed = True
            self.offered += [
                Offer(message, False) for message in retained if contains(self.filter, message.topic)
            ]
        return is_granted

    def offer(self, message, screened_in=None):
        if not contains(self.filter, message.topic):
            return
        if self._is_subscribed and self.peer:
            self.offered.append(Offer(message, not self._resumed, screened_in))
        elif self._is_subscribed and message.qos:
            self._queued.append(Offer(message, False, screened_in))

    def receive(self):
        """The copies that have come, by their messages' numbers."""
        arrived = {}
        while self.peer and (packets := self.peer.take()):
            for packet in packets:
                if isinstance(packet, p.Publish):
                    assert contains(self.filter, packet.topic), f"law 9: {self.filter} brought {packet.topic}"
                    fields = {**json.loads(packet.payload), "topic": packet.topic}
                    arrived.setdefault(fields["n"], []).append((packet, fields))
                self._answer(packet)
        assert not (self.peer and self.peer.closed), f"law 6: {self.name} was disconnected"
        return arrived

    def settle(self, arrived, judged):
        """Each offer that is over, with what came of it. The gate has judged so many, and holds the rest."""
        found, held = [], []
        for offer in self.offered:
            message, packet, fields = offer.message, None, None
            if not offer.screened_in:
                if not judged:
                    held.append(offer)
                    continue
                judged -= 1
                packet, fields = (
                    arrived[message.number].pop(0) if arrived.get(message.number) else (None, None)
                )
            found.append((offer, fields))
            if packet:
                assert packet.qos == min(message.qos, self._qos), packet
                if packet.qos and not self.acknowledges:
                    self._unacknowledged.append(offer)
        self.offered = held
        assert not any(arrived.values()), f"{self.name} got copies that were not due: {arrived}"
        return found

    def _answer(self, packet):
        if isinstance(packet, p.Pubrel):
            self.peer.send(p.Pubcomp(packet.packet_id))
        elif isinstance(packet, p.Publish) and packet.qos and self.acknowledges:
            self.peer.send((p.Puback if packet.qos == 1 else p.Pubrec)(packet.packet_id))
