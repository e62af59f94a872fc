"""Mocks of other brokers. Each is Mosquitto behind a relay that has the documented limits."""

import socket
import threading
from contextlib import suppress
from dataclasses import dataclass, field

from veilmq.mqtt import packets as p
from veilmq.mqtt.codes import Version
from veilmq.mqtt.encode import encode
from veilmq.mqtt.stream import Decoder
from veilmq.mqtt.wire import MAX_VARINT

KIB = 1024


@dataclass(frozen=True)
class Traits:
    connack: dict = field(default_factory=dict)
    filters_per_packet: int = 10_000
    levels: int = 128
    keep_alives: range = range(65_536)
    longest_session: int = p.NEVER_EXPIRES
    always_states_expiry: bool = False


_HOSTED = {"maximum_qos": 1, "subscription_identifiers_available": 0}
AWS = Traits(
    {**_HOSTED, "maximum_packet_size": 128 * KIB, "receive_maximum": 100},
    filters_per_packet=8,
    levels=8,
    keep_alives=range(30, 1201),
    longest_session=3600,
)
AZURE = Traits(
    {**_HOSTED, "maximum_packet_size": 512 * KIB, "shared_subscriptions_available": 0},
    filters_per_packet=10,
    levels=8,
    keep_alives=range(1161),
    longest_session=3600,
)
HIVEMQ = Traits({"receive_maximum": 10})
EMQX = Traits({"maximum_packet_size": 1024 * KIB})


class Hosted:
    """A packet past a limit is noted in `breaches`. One for which `ignores` holds gets no answer."""

    def __init__(self, mosquitto, traits):
        self.traits, self._behind = traits, mosquitto.port
        self.breaches, self.most_in_flight = [], 0
        self.ignores = self.refuses = lambda packet: False
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.url = f"mqtt://127.0.0.1:{self.port}"
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._serve, args=[self._listener.accept()[0]], daemon=True).start()

    def _serve(self, front):
        with front, socket.create_connection(("127.0.0.1", self._behind)) as back:
            for end in (front, back):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connects, in_flight = [], set()
            answering = threading.Thread(target=self._answer, args=[back, front, connects, in_flight])
            answering.start()
            with suppress(OSError):
                for packet in _packets(front, Decoder(MAX_VARINT)):
                    if self.refuses(packet):
                        front.sendall(encode(p.Connack(0x97), Version.V5))
                        break
                    if isinstance(packet, p.Connect):
                        connects.append(packet)
                    if isinstance(packet, p.Publish) and packet.qos:
                        in_flight.add(packet.packet_id)
                        self.most_in_flight = max(self.most_in_flight, len(in_flight))
                    if breach := self._breach(packet, len(in_flight)):
                        self.breaches.append(breach)
                        break
                    if not self.ignores(packet):
                        back.sendall(encode(packet, Version.V5))
            with suppress(OSError):
                back.shutdown(socket.SHUT_WR)
            answering.join()

    def _answer(self, back, front, connects, in_flight):
        with suppress(OSError):
            for packet in _packets(back, Decoder(MAX_VARINT, Version.V5)):
                if isinstance(packet, p.Connack):
                    packet.properties = self._connack(connects[0])
                elif isinstance(packet, p.Puback | p.Pubcomp):
                    in_flight.discard(packet.packet_id)
                front.sendall(encode(packet, Version.V5))
        with suppress(OSError):
            front.shutdown(socket.SHUT_RDWR)

    def _connack(self, connect):
        traits, asked = self.traits, connect.properties.get("session_expiry", 0)
        if asked > traits.longest_session or traits.always_states_expiry:
            return traits.connack | {"session_expiry": min(asked, traits.longest_session)}
        return traits.connack

    def _breach(self, packet, in_flight):
        traits, offer = self.traits, self.traits.connack
        names, levels_of_qos = [], []
        match packet:
            case p.Connect(keep_alive=keep_alive, will=will):
                if keep_alive and keep_alive not in traits.keep_alives:
                    return "keep-alive"
                if not 0 < len(packet.client_id) <= 128:
                    return "client id"
                levels_of_qos = [will.qos] if will else []
            case p.Publish():
                names, levels_of_qos = [packet.topic], [packet.qos]
            case p.Subscribe(requests=requests):
                names, levels_of_qos = [name for name, _ in requests], [how.qos for _, how in requests]
            case p.Unsubscribe():
                names = packet.filters
        properties = getattr(packet, "properties", {})
        broken = {
            "QoS": max(levels_of_qos, default=0) > offer.get("maximum_qos", 2),
            "filters per packet": len(names) > traits.filters_per_packet,
            "levels": any(name.count("/") >= traits.levels for name in names),
            "size": len(encode(packet, Version.V5)) > offer.get("maximum_packet_size", MAX_VARINT),
            "in flight": in_flight > offer.get("receive_maximum", p.MAX_PACKET_ID),
            "identifiers": "subscription_identifiers" in properties
            and not offer.get("subscription_identifiers_available", 1),
            "user properties": "user_properties" in properties and not isinstance(packet, p.Publish),
        }
        return next((name for name, is_broken in broken.items() if is_broken), None)


def _packets(source, decoder):
    while data := source.recv(1 << 16):
        yield from decoder.feed(data)
