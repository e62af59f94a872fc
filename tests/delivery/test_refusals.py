import pytest

from tests.mqtt import faulty
from tests.support.clients import PahoKit
from tests.support.waiting import eventually
from veilmq.mqtt import packets as p


def test_each_faulty_packet_closes_its_connection_with_its_code_and_disturbs_nobody(gateway):
    bystander, codes = gateway.reader("news"), {}
    for name, (frame, _) in faulty.AFTER_CONNECT.items():
        client = gateway.client()
        client.send(p.Publish("news", name.encode()), frame)
        codes[name] = client.closing_reason()
        assert bystander.message().payload.decode() == name
    assert codes == {name: code for name, (_, code) in faulty.AFTER_CONNECT.items()}


def test_each_faulty_connect_is_refused_with_its_code(gateway):
    codes = {}
    for name, (frame, _) in faulty.CONNECTS.items():
        client = gateway.socket()
        client.send(frame)
        codes[name] = client.closing_reason()
    assert codes == {name: code for name, (_, code) in faulty.CONNECTS.items()}


@pytest.mark.parametrize(
    ("sent", "answer"),
    [
        (b"GET / HTTP/1.1\r\n", b""),
        (bytes.fromhex("10 0c 0004 4d515458 04 02 0000 0000"), b""),
        (bytes.fromhex("10 0c 0004 4d515454 04 03 0000 0000"), b""),
        (bytes.fromhex("10 0c 0004 4d515454 09 02 0000 0000"), b"\x20\2\0\1"),
        (bytes.fromhex("10 0c 0004 4d515454 04 00 0000 0000"), b"\x20\2\0\2"),
        (bytes.fromhex("10 0c 0004 4d515454 04 02 0000 0000  36 00"), b"\x20\2\0\0"),
    ],
    ids=[
        "not MQTT",
        "wrong name",
        "reserved flag",
        "unknown version",
        "session with no id",
        "fault after CONNECT",
    ],
)
def test_what_an_older_client_hears_before_it_is_cut_off(gateway, sent, answer):
    client = gateway.socket(4)
    client.send(sent)
    assert client.socket.makefile("rb").read() == answer


@pytest.mark.parametrize("qos", [1, 2])
def test_mqtt_5_gets_the_cause_and_stays_connected(gateway, qos):
    client = gateway.client()
    answer = client.publish("!RESERVE/x{a|b|c}", qos=qos)
    assert answer.reason == 0x90
    assert "more than one |" in answer.properties["reason_string"]
    assert client.subscribe("!AP/x{a,b}", "x") == [0x8F, 1]
    assert "one purpose" in client.suback.properties["reason_string"]
    client.publish("x", "still open")
    assert client.message().payload == b"still open"


@pytest.mark.parametrize("properties", [{"request_problem_information": 0}, {"maximum_packet_size": 30}])
def test_the_cause_is_left_out_if_it_is_unwanted_or_does_not_fit(gateway, properties):
    answer = gateway.client("c", properties=properties).publish("!RESERVE/x")
    assert (answer.reason, answer.properties) == (0x90, {})


def test_a_refused_command_at_qos_0_is_not_met_with_silence(gateway):
    client = gateway.client()
    client.publish("!RESERVE/x", qos=0)
    assert client.closing_reason() == 0x90


@pytest.mark.parametrize("qos", [1, 2])
def test_an_older_client_s_refused_publish_is_acknowledged_and_dropped(serve, qos):
    gateway = serve(anonymous={"publish": ["#"], "subscribe": ["#", "$hidden/#"]})
    client = gateway.reader("$hidden/#", "x", version=4)
    client.publish("$hidden/x", "refused", qos=qos)
    client.publish("x", "fine", qos=qos)
    assert gateway.received(client) == ["fine"]


def test_an_older_client_s_refused_command_closes_once_and_is_then_dropped(gateway):
    client = gateway.client(version=4)
    client.send(p.Publish("!RESERVE/x", qos=1, packet_id=1))
    assert client.receive() is None

    client = gateway.client(version=4)
    client.send(p.Publish("!RESERVE/x", qos=1, dup=True, packet_id=1), p.Publish("y", qos=1, packet_id=2))
    assert client.receive() == p.Puback(2)


def test_paho_does_not_reconnect_for_ever_after_a_refused_command(gateway, cleanup):
    client = PahoKit(gateway, 4, cleanup).reader()
    refused = client.client.publish("!RESERVE/x", qos=1)
    eventually(lambda: client.connections == 2)
    eventually(client.client.publish("y", qos=1).is_published)
    assert (client.connections, refused.is_published()) == (2, False)
    client.client._out_messages.clear()  # paho's loop does not stop while a message is unanswered.


def test_dollar_topics_need_an_explicit_right(serve):
    gateway = serve(anonymous={"publish": ["#"], "subscribe": ["#", "$SYS/#"]})
    assert gateway.client().subscribe("$SYS/#", "$queue/q/#", "$share/g/$queue/x") == [1, 0x87, 0x87]
    assert gateway.operator.publish("$delayed/1/fleet/bob/cmd").reason == 0x87


def test_on_an_open_server_dollar_topics_work_and_wildcards_do_not_reach_them(serve):
    gateway = serve(anonymous={})
    named, wide = gateway.reader("$own/#"), gateway.reader("+/x")
    gateway.publish("$own/x", "m")
    assert gateway.received(named, wide) == [["m"], []]


def test_a_wider_subscription_gets_only_what_the_rights_allow(serve):
    gateway = serve(anonymous={"subscribe": ["public/#", "marker"]})
    reader = gateway.reader("+/x")
    gateway.publish("private/x", "private")
    gateway.publish("public/x", "public")
    assert gateway.received(reader) == ["public"]


def test_commands_need_their_rights(serve):
    client = serve(anonymous={"admin": False, "reserve": ["mine/#"]}).client("me")
    commands = {
        "!RESERVE/mine/PLUS{a}": 0,
        "!RESERVE/PLUS/x{a}": 0x87,
        "!RESERVE/theirs{}": 0x87,
        "!PBAC/PRESUB/me/x{a}": 0,
        "!PBAC/PRESUB/other/x{a}": 0x87,
        "!PBAC/CLEAR": 0x87,
        "!PBAC/CRES/mine/x": 0x87,
    }
    assert {topic: client.publish(topic).reason for topic in commands} == commands
