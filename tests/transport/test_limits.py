import time
import tracemalloc
from contextlib import suppress

import pytest
from websockets.frames import CloseCode, Opcode

from tests.support.waiting import eventually
from tests.transport.wires import PROXY_LINE, SCHEMES, frame, to_the_end
from veilmq.limits import MIB
from veilmq.mqtt import packets as p
from veilmq.mqtt.codes import Reason, Version
from veilmq.mqtt.encode import encode

PROXIED = {"proxies": ["127.0.0.1"]}
HEADER_OF_2_MIB = b"\x30\x80\x80\x80\x01"


def test_the_connection_limit_is_shared_by_all_listeners(doors):
    tables = [(scheme, keys) for keys in ({}, PROXIED) for scheme in SCHEMES]
    every = doors(*tables, limits={"connections": len(tables)})
    ways = [(door, [PROXY_LINE] if keys else []) for door, (_, keys) in zip(every, tables, strict=True)]
    admitted = [door.client(first=first) for door, first in ways]
    for (door, first), client in zip(ways, admitted, strict=True):
        refusal = door.socket(first=first).connect().connack
        assert refusal.reason == Reason.QUOTA_EXCEEDED
        assert "limits.connections" in refusal.properties["reason_string"]
        client.disconnect()
        door.client(first=first).ping()


def test_connections_far_over_the_limit_are_dropped_unanswered(door, monkeypatch):
    monkeypatch.setattr("veilmq.transport.connection.MAX_TURNED_AWAY", 2)
    door = door("wss", limits={"connections": 1, "connect_seconds": 60})
    admitted, _ = door.client(), [door.wire(), door.wire()]
    assert to_the_end(door.tcp()) == b""
    admitted.ping()


def test_the_time_to_connect_covers_every_handshake(doors):
    *direct, proxied = doors(
        *((one, {}) for one in SCHEMES), ("mqtt", PROXIED), limits={"connect_seconds": 1}
    )
    admitted, start = direct[-1].client(), time.monotonic()
    stalled = [stage() for door in direct for stage in (door.tcp, door.stream, door.wire)]
    stalled += [proxied.stream([PROXY_LINE[:size]]) for size in (0, 10, None)]
    assert [to_the_end(sock) for sock in stalled] == [b""] * 15
    assert 0.9 < time.monotonic() - start < 8
    admitted.ping()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_reader_that_never_reads_holds_little_and_delays_nobody(door, cleanup, scheme):
    door = door(scheme, limits={"queue_bytes": MIB})
    stuck, healthy = door.reader("camera"), door.gateway.reader("camera")
    picture = bytes(128 << 10)
    tracemalloc.start()
    cleanup.callback(tracemalloc.stop)
    for _ in range(32 * MIB // len(picture)):
        door.gateway.publish("camera", picture, qos=0)
        assert healthy.message().payload == picture
    assert tracemalloc.get_traced_memory()[1] < 8 * MIB
    assert stuck.message().payload == picture


@pytest.mark.parametrize("scheme", ["ws", "wss"])
def test_a_peer_that_pings_and_never_reads_is_cut_off(door, caplog, scheme):
    door = door(scheme)
    sock, pings = door.client().socket.below, frame(bytes(125), Opcode.PING) * 1000
    with suppress(OSError):
        for _ in range(16 * MIB // len(pings)):
            sock.sendall(pings)
    eventually(lambda: "reads no answers" in caplog.text)
    door.client().ping()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_packet_over_the_limit_is_refused_from_its_header(door, scheme):
    client = door(scheme, limits={"packet_size": MIB}).client()
    client.send(HEADER_OF_2_MIB)
    assert client.closing_reason() == Reason.PACKET_TOO_LARGE


@pytest.mark.parametrize("scheme", ["ws", "wss"])
def test_a_frame_far_over_the_limit_is_refused_from_its_header(door, scheme):
    client = door(scheme, limits={"packet_size": MIB}).client()
    client.socket.below.sendall(frame(bytes(2 * MIB))[:14])
    assert client.receive() is None
    assert client.socket.close_code == CloseCode.MESSAGE_TOO_BIG


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_packet_at_the_limit_passes(door, scheme):
    reader = door(scheme, limits={"packet_size": MIB}).reader("a")
    packet = encode(p.Publish("a", bytes(MIB - 8)), Version.V5)
    assert len(packet) == MIB
    reader.send(packet)
    assert len(reader.message().payload) == MIB - 8
