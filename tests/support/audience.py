"""A reader in a `World`, beside what the `History` says that it has to get."""

from collections import Counter

from veilmq.mqtt import packets as p


class Reader:
    def __init__(self, office, history, name, purpose, version, qos):
        self._office, self._history = office, history
        self.name, self.purpose, self._version, self._qos = name, purpose, version, qos
        self.peer, self.acknowledging = None, True
        self.delivered, self.withheld = Counter(), 0
        self._queued, self._due = [], []
        self._unacknowledged = []
        """Each message with its packet."""

    def connect(self):
        self.peer = self._office.login(
            self.name, version=self._version, persistent=True, properties={"session_expiry": 86_400}
        )
        resent, queued = [message for message, _ in self._unacknowledged], self._queued
        self._unacknowledged, self._queued = [], []
        for message in resent + queued:
            self.offer(message)

    def drop(self):
        self.peer.drop()
        self.peer = None

    def subscribe(self, retained):
        """A refusal leaves the earlier subscription as it is, and brings no retained message."""
        name = f"!AP/#{{{self.purpose}}}" if self.purpose else "#"
        if self.peer.subscribe(name, qos=self._qos) == [self._qos]:
            for message in retained:
                self.offer(message)
        else:
            assert not self._history.now.may_read(self.name, "news", self.purpose)

    def offer(self, message):
        if self.peer is None:
            self._queued += [message] if message.qos else []
        elif self._history.passes(message, self.name, self.purpose):
            self._due.append(message)
        else:
            self.withheld += 1

    def check(self):
        if self.peer is None:
            return
        arrived, due = self.peer.take(), {message.payload: message for message in self._due}
        got = sorted((packet.payload.decode(), packet.topic, packet.qos) for packet in self._only(arrived))
        expected = sorted((one.payload, one.topic, min(one.qos, self._qos)) for one in self._due)
        assert got == expected, f"{self.name} got {got}, and is due {expected}"
        assert not self.peer.closed
        self._due = []
        for packet in (one for one in arrived if isinstance(one, p.Publish)):
            message = due[packet.payload.decode()]
            self.delivered[self.name, self.purpose, self._history.subject_of(message)] += 1
            self._unacknowledged += [(message, packet)] if packet.qos else []
        if self.acknowledging:
            for _, packet in self._unacknowledged:
                self.peer.send((p.Puback if packet.qos == 1 else p.Pubrec)(packet.packet_id))
            self._unacknowledged = []
            assert not self._only(self.peer.take())

    def _only(self, packets):
        """The messages among them. Each PUBREL is answered."""
        for packet in packets:
            if not isinstance(packet, p.Publish):
                assert isinstance(packet, p.Pubrel), packet
                self.peer.send(p.Pubcomp(packet.packet_id))
        return [packet for packet in packets if isinstance(packet, p.Publish)]
