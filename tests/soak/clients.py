"""Clients that reconnect for ever and keep their side of each QoS exchange, which paho does not at QoS 2."""

import time
from contextlib import closing, suppress
from itertools import count
from threading import Event, Thread

from tests.support.raw import MARKER, Raw
from tests.support.waiting import DEADLINE
from veilmq.mqtt import packets as p
from veilmq.mqtt.codes import FAILURE, Reason

PAUSE = 0.03
WINDOW = 8
MAX_OUTSTANDING = 10_000
"""Keeps every queue well under its limit, where a loss would be allowed."""


def _says_it_is_down(disconnect):
    """A DISCONNECT cannot carry the code for "server unavailable", so the gateway says it in words."""
    text = disconnect.properties.get("reason_string")
    return disconnect.reason == Reason.SERVER_SHUTTING_DOWN or text == "server unavailable"


class Client(Thread):
    def __init__(self, name, version, port, ledger, random):
        super().__init__(name=name, daemon=True)
        self.version, self.port, self.ledger, self.random = version, port, ledger, random
        self.established, self.finishing, self.stopping = Event(), Event(), Event()

    def run(self):
        try:
            while not self.stopping.wait(PAUSE):
                with suppress(ConnectionError), closing(Raw(self.port, self.version)) as raw:
                    away = self._visit(raw)
                    raw.close()
                    self.finishing.wait(away)
        except Exception as error:
            self.ledger.fault("client failed", (self.name, repr(error)))

    def _visit(self, raw):
        """One connection. Gives the seconds to stay away after it."""
        raw.send(p.Connect(self.name, raw.version, False, properties={"session_expiry": 86_400}))
        connack = raw.receive()
        if connack is None or connack.reason == Reason.SERVER_UNAVAILABLE:
            return 0
        assert connack.reason == 0, connack
        if self.established.is_set() and not connack.session_present:
            self.ledger.fault("session gone", self.name)
        self.resume(raw, connack.session_present)
        self.established.set()
        leave_at = time.monotonic() + self.random.expovariate(1 / 2)
        while not self.stopping.is_set():
            self.work(raw)
            if time.monotonic() > leave_at and not self.finishing.is_set():
                self.ledger.count("clients that dropped out")
                return self.random.uniform(0, 1.5)
            raw.socket.settimeout(PAUSE)
            try:
                packet = raw.receive()
            except TimeoutError:
                continue
            finally:
                raw.socket.settimeout(DEADLINE)
            if packet is None or isinstance(packet, p.Disconnect):
                if packet and not _says_it_is_down(packet):
                    self.ledger.fault("thrown out", (self.name, packet))
                break
            self.handle(raw, packet)
        return 0

    def work(self, raw):
        pass


class Publisher(Client):
    def __init__(self, *common, qos, streams):
        super().__init__(*common)
        self.qos, self.streams = qos, streams
        self.open = {}
        """By packet id, oldest first: the PUBLISH and its message, or the PUBREL and None."""
        self.drained = Event()

    def resume(self, raw, _):
        for packet, message in self.open.values():
            if message:
                packet.dup = True
            raw.send(packet)
            self.ledger.count("exchanges resumed")

    def work(self, raw):
        if self.finishing.is_set():
            if not self.open:
                self.drained.set()
            return
        while len(self.open) < WINDOW and len(self.ledger.outstanding) < MAX_OUTSTANDING:
            sent_to, topic, audience = self.random.choice(self.streams)
            size = 32_768 if self.random.random() < 0.1 else 64
            message = self.ledger.new_message(topic, self.qos, size, audience)
            # The lowest free id, so that a server that remembers one too long loses a message at once.
            packet_id = next(number for number in count(1) if number not in self.open)
            packet = p.Publish(sent_to, message.payload, self.qos, packet_id=packet_id)
            self.open[packet_id] = packet, message
            raw.send(packet)

    def handle(self, raw, packet):
        _, message = self.open.pop(packet.packet_id)
        due = p.Pubcomp if message is None else p.Puback if self.qos == 1 else p.Pubrec
        assert isinstance(packet, due), f"expected {due.__name__}, got {packet}"
        if message is None:
            return
        if packet.reason >= FAILURE:
            self.ledger.fault("refused", (self.name, packet))
            return
        self.ledger.acknowledged(message)
        if self.qos == 2:
            pubrel = p.Pubrel(packet.packet_id)
            self.open[packet.packet_id] = pubrel, None
            raw.send(pubrel)


class Reader(Client):
    def __init__(self, *common, qos, topic_filter):
        super().__init__(*common)
        self.qos, self.topic_filter = qos, topic_filter
        self.unreleased = set()
        self.drained = Event()

    def resume(self, raw, session_present):
        """It never subscribes to a session that is present, as that would hide a lost subscription."""
        if not session_present:
            self.unreleased.clear()
            assert raw.subscribe(self.topic_filter, MARKER, qos=self.qos) == [self.qos] * 2

    def handle(self, raw, packet):
        if isinstance(packet, p.Pubrel):
            self.unreleased.discard(packet.packet_id)
            raw.send(p.Pubcomp(packet.packet_id))
            return
        if packet.topic == MARKER:
            self.drained.set()
        elif packet.qos == 1 or packet.packet_id not in self.unreleased:
            self.ledger.delivered(self.name, packet.topic, packet.payload)
        if packet.qos == 2:
            self.unreleased.add(packet.packet_id)
        raw.send((p.Pubrec if packet.qos == 2 else p.Puback)(packet.packet_id))
