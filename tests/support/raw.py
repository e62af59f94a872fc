"""A client that sends exactly the packets that a test names, over a real socket."""

import socket
from collections import deque
from itertools import count

from tests.support.waiting import DEADLINE
from veilmq.mqtt import packets as p
from veilmq.mqtt.codes import Version
from veilmq.mqtt.encode import encode
from veilmq.mqtt.stream import Decoder
from veilmq.mqtt.wire import MAX_VARINT

MARKER = "marker"
"""An open topic. Once a reader has a message on it, whatever was published before has come or never will."""


class Raw:
    def __init__(self, port, version=5, sock=None):
        self.version = Version(version)
        self.socket = sock or socket.create_connection(("127.0.0.1", port), DEADLINE)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._start()

    def _start(self):
        self._decoder = Decoder(MAX_VARINT, self.version)
        self._packets = deque()
        self.set_aside = deque()
        self._ids = count(1)

    def close(self):
        self.socket.close()

    def send(self, *packets):
        self.socket.sendall(b"".join(x if isinstance(x, bytes) else encode(x, self.version) for x in packets))

    def receive(self):
        """The next packet, or None once the server has closed the connection."""
        return self.set_aside.popleft() if self.set_aside else self._read()

    def _read(self):
        while not self._packets:
            try:
                data = self.socket.recv(1 << 16)
            except ConnectionResetError:
                return None
            if not data:
                return None
            self._packets.extend(self._decoder.feed(data))
        return self._packets.popleft()

    def expect(self, kind):
        """The next packet of this kind. Messages that come first are kept for `receive`."""
        while isinstance(packet := self._read(), p.Publish | p.Pubrel) and not isinstance(packet, kind):
            self.set_aside.append(packet)
        assert isinstance(packet, kind), f"expected {kind.__name__}, got {packet}"
        return packet

    def connect(self, client_id="", *, persistent=False, clean=None, properties=None, **fields):
        properties = {**({"session_expiry": 300} if persistent else {}), **(properties or {})}
        clean = not persistent if clean is None else clean
        self.send(p.Connect(client_id, self.version, clean, properties=properties, **fields))
        self.connack = self.expect(p.Connack)
        return self

    def disconnect(self, **properties):
        self.send(p.Disconnect(0, properties))
        while self.receive():
            pass

    def subscribe(self, *filters, qos=1, properties=None, **options):
        requests = [(name, p.Options(qos, **options)) for name in filters]
        self.send(p.Subscribe(next(self._ids), requests, properties or {}))
        self.suback = self.expect(p.Suback)
        return self.suback.reasons

    def unsubscribe(self, *filters):
        self.send(p.Unsubscribe(next(self._ids), list(filters)))
        return self.expect(p.Unsuback).reasons

    def publish(self, topic, payload="", qos=1, retain=False, **properties):
        """Gives the PUBACK or PUBREC."""
        payload = payload.encode() if isinstance(payload, str) else payload
        packet_id = next(self._ids) % 65535 + 1 if qos else 0
        self.send(p.Publish(topic, payload, qos, retain, False, packet_id, properties))
        if not qos:
            return None
        answer = self.expect(p.Puback if qos == 1 else p.Pubrec)
        if qos == 2 and answer.reason < 0x80:
            self.send(p.Pubrel(packet_id))
            self.expect(p.Pubcomp)
        return answer

    def message(self):
        """The next message, acknowledged."""
        while isinstance(packet := self.receive(), p.Pubrel):
            self.send(p.Pubcomp(packet.packet_id))
        assert isinstance(packet, p.Publish), f"expected a message, got {packet}"
        if packet.qos:
            self.send((p.Puback if packet.qos == 1 else p.Pubrec)(packet.packet_id))
        return packet

    def until_marker(self):
        messages = []
        while (message := self.message()).topic != MARKER:
            messages.append(message)
        return messages

    def ping(self):
        self.send(p.Pingreq())
        self.expect(p.Pingresp)

    def closing_reason(self):
        """Reads to the end of the connection. Gives the reason code of the last packet, if there was one."""
        last = None
        while packet := self.receive():
            last = packet
        return last.reason if isinstance(last, p.Disconnect | p.Connack) else None


def texts(messages):
    return [message.payload.decode() for message in messages]
