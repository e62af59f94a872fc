"""What clients in the field do. Mosquitto's bridge is the real one; the others are acted out."""

import secrets
from contextlib import closing

import pytest
from websockets.frames import Opcode

from tests.support.mosquitto import Mosquitto
from tests.support.raw import MARKER, Raw, texts
from tests.transport.wires import SCHEMES, frame
from veilmq.mqtt import packets as p
from veilmq.mqtt.codes import Version
from veilmq.mqtt.encode import encode


def test_tasmota_leaves_a_retained_will_that_is_judged_like_any_message(gateway):
    gateway.reserve("tele/#", "operational")
    watcher = gateway.reader("!AP/tele/#{operational}")
    plug = gateway.client("DVES_1A2B3C", 4, will=p.Publish("tele/plug/LWT", b"Offline", 1, True))
    plug.publish("tele/plug/LWT", "Online", qos=0, retain=True)
    plug.close()
    assert texts([watcher.message(), watcher.message()]) == ["Online", "Offline"]
    late = [gateway.reader(f"!AP/tele/#{{{purpose}}}") for purpose in ("operational", "marketing")]
    assert gateway.received(*late) == [["Offline"], []]


def test_tasmota_logs_in_with_a_password_of_32_characters(gateway):
    plug = gateway.socket(4).connect("DVES_1A2B3C", username="DVES_USER", password=b"p" * 32)
    assert plug.connack.reason == 0


def test_pubsubclient_is_sent_nothing_that_would_overflow_its_256_bytes(gateway):
    gateway.reserve("home/#", "operational")
    board = gateway.client("arduino", 4, username="board", password=b"p" * 32)
    assert board.subscribe("!AP/home/led{operational}", qos=0) == [0]
    payload = b"x" * 243
    gateway.publish(
        "home/led", payload, content_type="text/plain", user_properties=[("purposes", "operational")]
    )
    with board.socket.makefile("rb") as stream:
        assert stream.read(256) == b"\x30\xfd\x01\0\x08home/led" + payload


def test_esphome_is_refused_its_discovery_filter_and_stays_connected(serve):
    gateway = serve(anonymous={"subscribe": ["porch/#", MARKER], "admin": False})
    node = gateway.reader("porch/light/command", client_id="porch", version=4)
    assert node.subscribe("esphome/discover") == [0x80]
    gateway.publish("esphome/discover", "who is there")
    gateway.publish("porch/light/command", "ON")
    assert gateway.received(node) == ["ON"]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_zigbee2mqtt_sends_megabytes(door, scheme):
    door, devices = door(scheme), secrets.token_bytes(6 << 20)
    door.client(4).publish("zigbee2mqtt/bridge/devices", devices, retain=True)
    assert [
        message.payload == devices for message in door.gateway.messages(door.reader("zigbee2mqtt/#"))
    ] == [True]


def test_home_assistant_has_a_new_id_each_time_and_leaves_no_sessions_behind(serve):
    gateway = serve(limits={"sessions": 3})
    gateway.reserve("home/#", "automation")
    gateway.publish("home/power", "3142", retain=True)
    for _ in range(10):
        assistant = gateway.reader("!AP/home/#{automation}", client_id=secrets.token_hex(11))
        assert gateway.received(assistant) == ["3142"]
        assistant.disconnect()


def test_home_assistant_gets_its_own_subscription_identifiers_back(gateway):
    gateway.reserve("home/#", "automation")
    assistant = gateway.client(secrets.token_hex(11))
    filters = {7: "home/#{automation}", 268_435_455: "home/+/power{automation}", 9: "home/1/#{marketing}"}
    for identifier, name in filters.items():
        assistant.subscribe(f"!AP/{name}", properties={"subscription_identifiers": [identifier]})
    gateway.publish("home/1/power", "3142")
    assert sorted(assistant.message().properties["subscription_identifiers"]) == [7, 268_435_455]


@pytest.mark.parametrize("fragments", [False, True], ids=["messages", "fragments"])
def test_mqttjs_splits_a_packet_over_frames(door, version, fragments):
    door = door("ws")
    reader, page = door.gateway.reader("home/#"), door.socket(version)
    packets = p.Connect("page", page.version), p.Publish("home/led", b"on", 1, packet_id=1)
    data = b"".join(encode(packet, page.version) for packet in packets)
    for index, byte in enumerate(data):
        opcode = Opcode.CONT if fragments and index else Opcode.BINARY
        page.socket.below.sendall(frame(bytes([byte]), opcode, not fragments or index == len(data) - 1))
    assert [type(page.receive()) for _ in packets] == [p.Connack, p.Puback]
    assert door.gateway.received(reader) == ["on"]


@pytest.mark.parametrize(("offered", "chosen"), [("mqttv3.1", "mqttv3.1"), ("mqttv3.1, mqtt", "mqtt")])
def test_old_mqttjs_offers_the_subprotocol_mqttv31(door, offered, chosen):
    page = door("ws").client(4, subprotocol=offered)
    assert f"Sec-WebSocket-Protocol: {chosen}\r\n".encode() in page.socket.response


@pytest.mark.parametrize("scheme", ["ws", "wss"])
def test_web_clients_get_one_whole_packet_in_each_frame(door, scheme):
    door = door(scheme)
    page = door.reader("home/#", version=4)
    burst = [p.Publish("home/a", bytes(size)) for size in (0, 1, 200, 3, 100_000, 4, 5)]
    door.gateway.client().send(*burst)
    assert [page.socket.recv() for _ in burst] == [encode(message, Version.V3_1_1) for message in burst]


def test_old_devices_say_mqisdp(gateway):
    gateway.reserve("home/#", "operational")
    device = gateway.socket(3)
    device.send(b"\x10\x11\0\x06MQIsdp\x03\x02\0\x3c\0\x03old")
    assert device.expect(p.Connack).reason == 0
    device.subscribe("!AP/home/led{operational}", "home/camera", MARKER)
    gateway.publish("home/camera", "withheld")
    gateway.publish("home/led", "on")
    assert gateway.received(device) == ["on"]


@pytest.mark.parametrize(
    ("protocol", "reports"), [("mqttv31", True), ("mqttv311", True), ("mqttv311", False), ("mqttv50", True)]
)
def test_a_mosquitto_bridge_carries_both_ways_with_no_echo(serve, cleanup, tmp_path, protocol, reports):
    """It reports its state, and leaves its will, under `$SYS`, which `#` does not cover."""
    gateway = serve(anonymous={} if reports else {"publish": ["#"]})
    gateway.reserve("home/camera", "security")
    gateway.publish("home/ready", "ready", retain=True)
    lines = ["connection edge", f"address 127.0.0.1:{gateway.port}", "remote_clientid edge"]
    lines += [f"bridge_protocol_version {protocol}", "topic home/# both 1"]
    lines += [f"notifications_local_only {str(not reports).lower()}"]
    edge = cleanup.enter_context(Mosquitto(tmp_path / "edge", *lines))
    there = cleanup.enter_context(closing(Raw(edge.port))).connect("there")
    there.subscribe("home/#")
    here = gateway.reader("home/#")
    assert texts([here.message(), there.message()]) == ["ready"] * 2

    # Each message takes the path of the echo of the one before, so an echo would come first.
    for sender, text in [(there, "up"), (here, "down"), (there, "up again"), (here, "down again")]:
        gateway.publish("home/camera", "withheld")
        sender.publish("home/note", text)
        assert texts([here.message(), there.message()]) == [text] * 2
