import pytest
from websockets.frames import CloseCode, Opcode

from tests.transport.wires import frame, to_the_end, upgrade
from veilmq import PurposeClient
from veilmq.mqtt import packets as p
from veilmq.mqtt.codes import Version
from veilmq.mqtt.encode import encode

DASHBOARD = "https://dashboard.example"


@pytest.mark.parametrize(
    ("keys", "welcome", "refused"),
    [
        (
            {},
            [None, "http://localhost:3000", "http://127.0.0.1", "http://[::1]:8080"],
            [DASHBOARD, "null", "http://localhost.example", "http://["],
        ),
        (
            {"origins": ["https://Dashboard.example/"]},
            [None, DASHBOARD],
            ["http://dashboard.example", f"{DASHBOARD}:8443", f"{DASHBOARD}.test", "http://localhost:3000"],
        ),
        ({"origins": ["*"]}, [DASHBOARD, "null"], []),
        ({"proxies": ["192.0.2.1"]}, [DASHBOARD], []),
    ],
    ids=["loopback", "listed", "any", "exposed"],
)
def test_which_pages_may_connect(door, keys, welcome, refused):
    door = door("ws", **keys)
    statuses = {origin: door.wire(origin=origin).status for origin in (*welcome, *refused)}
    assert statuses == dict.fromkeys(welcome, 101) | dict.fromkeys(refused, 403)


@pytest.mark.parametrize("scheme", ["ws", "wss"])
def test_origins_do_not_lock_out_paho_which_names_the_listener_as_its_origin(door, scheme):
    door = door(scheme, origins=[DASHBOARD])
    with PurposeClient(door.url, tls=door.tls() if door.address.secure else None, timeout=5) as client:
        assert client.connected


@pytest.mark.parametrize("keys", [{}, {"origins": [DASHBOARD]}])
def test_a_page_whose_name_was_pointed_at_the_listener_is_refused(door, keys):
    door = door("ws", **keys)
    host = f"rebound.example:{door.port}"
    assert door.wire(host=host, origin=f"http://{host}").status == 403


@pytest.mark.parametrize(
    "early",
    [b"", b"\xff" * 20, frame(b"", Opcode.PING), frame(b"", Opcode.CLOSE)],
    ids=["nothing", "garbage", "ping", "close"],
)
def test_a_refused_page_achieves_nothing_by_not_waiting_for_the_answer(door, caplog, early):
    door = door("ws")
    reader, sock = door.gateway.reader("home/#"), door.tcp()
    packets = [frame(encode(one, Version.V5)) for one in (p.Connect(""), p.Publish("home/lock", b"open"))]
    sock.sendall(b"".join([upgrade("127.0.0.1", DASHBOARD), *packets, early]))
    assert to_the_end(sock).startswith(b"HTTP/1.1 403")
    assert door.gateway.received(reader) == []
    [record] = caplog.records
    assert DASHBOARD in record.message


@pytest.mark.parametrize("scheme", ["ws", "wss"])
def test_a_text_frame_closes_the_connection(door, scheme):
    """[MQTT-6.0.0-1]"""
    client = door(scheme).client()
    client.socket.below.sendall(frame(b"hello", Opcode.TEXT) + frame(b"\xc0\0"))
    assert client.receive() is None
    assert client.socket.close_code == CloseCode.UNSUPPORTED_DATA


@pytest.mark.parametrize("after", [b"\xff" * 20, frame(b"", Opcode.CLOSE)], ids=["garbage", "close"])
def test_whatever_follows_a_text_frame_it_is_logged_as_the_cause(door, caplog, after):
    sock = door("ws").tcp()
    sock.sendall(upgrade("127.0.0.1") + frame(b"hello", Opcode.TEXT) + after)
    assert to_the_end(sock).startswith(b"HTTP/1.1 101")
    [record] = caplog.records
    assert "text frame" in record.message


def test_a_ping_gets_its_pong(door):
    sock = door("ws").client().socket.below
    sock.sendall(frame(b"hi", Opcode.PING))
    assert sock.recv(4) == b"\x8a\x02hi"


def test_a_close_frame_follows_the_last_message_and_releases_the_will(door):
    door = door("ws")
    reader = door.gateway.reader("home/#")
    client = door.socket().connect("page", will=p.Publish("home/state", b"gone"))
    last = encode(p.Publish("home/state", b"last"), Version.V5)
    client.socket.below.sendall(frame(last) + frame(b"\x03\xe8", Opcode.CLOSE))
    assert [reader.message().payload for _ in range(2)] == [b"last", b"gone"]
    assert client.receive() is None
    assert client.socket.close_code == CloseCode.NORMAL_CLOSURE


def test_an_ordinary_request_is_told_to_upgrade(door):
    sock = door("ws").tcp()
    sock.sendall(b"GET / HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n")
    assert to_the_end(sock).startswith(b"HTTP/1.1 426")


def test_plain_mqtt_on_a_websocket_port_is_closed_at_once_and_its_password_not_logged(door, caplog):
    sock = door("ws", limits={"connect_seconds": 60}).tcp()
    sock.sendall(encode(p.Connect("m", username="u", password=b"secret"), Version.V5))
    assert to_the_end(sock) == b""
    assert "no WebSocket request" in caplog.text
    assert "secret" not in caplog.text


def test_a_faulty_request_is_not_repeated_in_the_log(door, caplog):
    sock = door("ws").tcp()
    sock.sendall(b"GET /?token=secret\r\n\r\n")
    to_the_end(sock)
    assert "WebSocket failed" in caplog.text
    assert "secret" not in caplog.text
