import json
import socket
import time
from contextlib import closing

import pytest

from tests.support.certificates import Authority
from tests.support.raw import Raw
from veilmq.errors import SettingsError
from veilmq.mqtt import packets as p
from veilmq.mqtt.properties import MAX_PROPERTIES, user_values
from veilmq.policy.wire.stamps import UNREADABLE, read_stamp, write_stamp
from veilmq.upstream import connection


@pytest.fixture
def direct(cleanup):
    return lambda broker, **login: cleanup.enter_context(closing(Raw(broker.port))).connect(**login)


def test_the_broker_sees_the_stamp_and_no_command_or_purpose(serve, mosquitto, direct):
    broker = mosquitto()
    gateway, spy = serve(upstream=broker.url), direct(broker)
    spy.subscribe("#")
    gateway.reserve("x", "billing|billing/debt")
    gateway.publish("!AIP/x{billing/tax}", user_properties=[("veilmq", "forged")])
    message = spy.message()
    [text], policy = user_values(message.properties, "veilmq"), gateway.server.policy
    fields = json.loads(text)
    terms = {"allow": ["billing"], "prohibit": ["billing/debt"], "only": ["billing/tax"]}
    assert (message.topic, len(fields.pop("mac")), abs(fields.pop("at") - time.time()) < 60) == (
        "x",
        32,
        True,
    )
    assert fields == {"v": 2, "by": policy.publisher_tag("anonymous"), "rev": policy.revision, **terms}


@pytest.mark.parametrize(
    "text",
    [
        '{"v":1,"by":"ann","rev":1,"allow":["billing"],"only":["billing/tax"],"subject":"ann","at":5}',
        '{"v":2,"by":"0f","rev":9,"open":true,"at":3,"rules":7,"viewed":true,"vacant":true,"unassigned":[],'
        '"us":3000001,"will":true,"fired":{"rev":11,"allow":["a"],"at":4,"rules":10,"personal":true}}',
    ],
)
def test_a_stamp_is_written_as_it_was_read(text):
    assert write_stamp(read_stamp(text)) == text


@pytest.mark.parametrize(
    "text",
    [
        "",
        "[]",
        '{"v":3,"by":"a","rev":1,"at":1,"open":true}',
        '{"v":1,"by":"a","rev":1,"allow":"a"}',
        "[" * 60000,
    ],
)
def test_a_stamp_that_cannot_be_read_allows_nothing(text):
    assert read_stamp(text) is UNREADABLE


@pytest.mark.parametrize(("required", "expected"), [(False, ["unstamped"]), (True, [])])
def test_a_message_that_came_by_another_way(serve, mosquitto, direct, required, expected):
    broker = mosquitto()
    gateway, outsider = serve(upstream=broker.url, require_stamp=required), direct(broker)
    gateway.reserve("x", "billing")
    billing, plain = gateway.reader("!AP/x{billing}"), gateway.reader("x")
    outsider.publish("x", "unstamped")
    outsider.publish("x", "damaged", user_properties=[("veilmq", "{")])
    assert gateway.received(billing, plain) == [expected, []]


@pytest.mark.parametrize("way", ["live", "retained", "will"])
def test_a_message_with_the_most_properties_comes_back_with_its_stamp(serve, mosquitto, way):
    gateway = serve(upstream=mosquitto().url)
    properties = {"user_properties": [("k", "v")] * MAX_PROPERTIES}
    if way == "retained":
        gateway.publish("x", "m", retain=True, **properties)
    reader = gateway.reader("x")
    if way == "live":
        gateway.publish("x", "m", **properties)
    elif way == "will":
        gateway.client(will=p.Publish("x", b"m", 1, properties=properties)).close()
    assert reader.message().properties == properties


def test_the_broker_s_message_may_have_any_number_of_properties(serve, mosquitto, direct):
    broker = mosquitto()
    gateway = serve(upstream=broker.url)
    reader = gateway.reader("x", version=4)
    direct(broker).publish("x", "m", user_properties=[("k", "v")] * 3 * MAX_PROPERTIES)
    assert gateway.received(reader) == ["m"]


def test_a_session_that_only_the_broker_has_starts_clean(serve, mosquitto, direct):
    broker = mosquitto()
    earlier = direct(broker, client_id="c", persistent=True)
    earlier.subscribe("x")
    earlier.disconnect()
    assert not serve(upstream=broker.url).client("c", persistent=True).connack.session_present


@pytest.mark.slow
def test_purposes_survive_the_gateway_and_the_queue_waits_in_the_broker(launch, mosquitto):
    broker = mosquitto()
    server = launch("--upstream", broker.url)
    server.reserve("x", "billing")
    server.reader("!AP/x{billing}", client_id="c", persistent=True).disconnect()
    server.publish("x", "queued")
    server.kill()
    server = launch("--upstream", broker.url)
    assert server.received(server.client("c", persistent=True)) == ["queued"]


def test_a_new_session_survives_a_restart_of_mosquitto(serve, mosquitto, tmp_path, version):
    broker = mosquitto("persistence true", f"persistence_location {tmp_path}/")
    gateway, session = serve(upstream=broker.url), {"client_id": "c", "version": version, "persistent": True}
    gateway.reader("x", **session).disconnect()
    gateway.client().publish("x", "queued")
    broker.stop()
    broker.start()
    assert gateway.received(gateway.client(**session)) == ["queued"]


@pytest.mark.parametrize("trusted", [True, False])
def test_mqtts_checks_the_broker_s_certificate_and_shows_its_own(serve, mosquitto, tmp_path, trusted):
    authority = Authority(tmp_path / "authority")
    (cert, key), (own_cert, own_key) = authority.issue("127.0.0.1"), authority.issue("gateway")
    broker = mosquitto(
        f"cafile {authority.ca_file}", f"certfile {cert}", f"keyfile {key}", "require_certificate true"
    )
    gateway = serve(
        upstream=f"mqtts://127.0.0.1:{broker.port}",
        upstream_ca_file=(authority if trusted else Authority(tmp_path / "other")).ca_file,
        upstream_cert_file=own_cert,
        upstream_key_file=own_key,
    )
    assert gateway.socket().connect().connack.reason == (0 if trusted else 0x88)
    if trusted:
        assert gateway.received(gateway.reader()) == []


def test_while_the_broker_is_down_clients_hear_so_and_then_recover(serve, mosquitto, version):
    broker = mosquitto()
    gateway = serve(upstream=broker.url)
    connected = gateway.client(version=version)
    broker.stop()
    assert connected.closing_reason() == (0x80 if version == 5 else None)
    assert gateway.socket(version).connect().connack.reason == 0x88
    broker.start()
    assert gateway.received(gateway.reader(version=version)) == []


def test_a_broker_that_says_nothing_is_given_up_on(serve, monkeypatch):
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        gateway = serve(upstream=f"127.0.0.1:{silent.getsockname()[1]}")
        assert gateway.socket().connect().connack.reason == 0x88


@pytest.mark.slow
def test_the_gate_pings_the_broker_for_a_client_that_never_would(serve, mosquitto, direct, monkeypatch):
    monkeypatch.setattr(connection, "KEEP_ALIVE", 1)
    broker = mosquitto()
    quiet = serve(upstream=broker.url).reader("timed-out", keep_alive=0)
    direct(broker, keep_alive=2, will=p.Publish("timed-out", b"the control"))
    assert quiet.message().payload == b"the control"


@pytest.mark.slow
def test_a_service_account_stands_in_for_every_client_and_stays_out_of_the_log(launch, mosquitto):
    broker = mosquitto(users={"gateway": "s3cr@t"})
    server = launch("--upstream", f"mqtt://gateway:s3cr%40t@127.0.0.1:{broker.port}")
    server.client(username="anyone", password=b"anything").ping()
    server.kill()
    wrong = launch("--upstream", f"mqtt://gateway:s3cr3t@127.0.0.1:{broker.port}")
    assert wrong.socket().connect().connack.reason == 0x88
    assert "refuses the gateway's service account" in wrong.log()
    assert "s3cr" not in server.start_up_text + wrong.log()


def test_passed_through_credentials_are_checked_before_any_command_or_takeover(serve, mosquitto, version):
    gateway = serve(upstream=mosquitto(users={"ann": "right"}).url)
    ann = gateway.client("c", version, username="ann", password=b"right")
    intruder = gateway.socket(version)
    intruder.send(
        p.Connect("c", intruder.version, username="ann", password=b"wrong"), p.Publish("!RESERVE/x{a}")
    )
    assert intruder.closing_reason() in (0x86, 0x87)
    assert (ann.publish("x").reason < 0x80, len(gateway.server.policy.reservations)) == (True, 0)


def test_mqtt_5_clients_are_told_what_the_broker_lacks_and_held_to_it(serve, mosquitto):
    gateway = serve(upstream=mosquitto("max_qos 1", "retain_available false", "max_packet_size 5000").url)
    told = gateway.client().connack.properties
    assert (told["maximum_qos"], told["retain_available"], told["maximum_packet_size"]) == (1, 0, 3976)
    for packet, code in [(p.Publish("x", qos=2, packet_id=1), 0x9B), (p.Publish("x", retain=True), 0x9A)]:
        client = gateway.client()
        client.send(packet)
        assert client.closing_reason() == code
    assert (
        "over the broker's packet size"
        in gateway.operator.publish("x", "." * 4980).properties["reason_string"]
    )
    gateway.publish("x", "." * 3900)


@pytest.mark.parametrize("highest", [0, 1])
def test_an_older_client_s_qos_is_lowered_and_its_exchange_completed(serve, mosquitto, highest):
    gateway = serve(upstream=mosquitto(f"max_qos {highest}", "retain_available false").url)
    reader, older = gateway.reader("x", qos=2), gateway.client(version=4)
    for dup in (False, True):
        older.send(p.Publish("x", b"once", 2, dup=dup, packet_id=1))
        older.expect(p.Pubrec)
    older.send(p.Pubrel(1))
    older.expect(p.Pubcomp)
    older.publish("x", "cannot be retained", retain=True)
    older.publish("x", "end")
    assert [(one.payload, one.qos) for one in (reader.message(), reader.message())] == [
        (b"once", highest),
        (b"end", highest),
    ]


def test_the_broker_s_own_refusals_reach_the_client(serve, mosquitto, tmp_path):
    (tmp_path / "acl").write_text("topic readwrite allowed\n")
    client = serve(upstream=mosquitto(f"acl_file {tmp_path / 'acl'}", "message_size_limit 10").url).client()
    assert client.publish("other").reason == 0x87
    assert client.publish("allowed", "." * 11).reason >= 0x80
    client.ping()


def test_a_burst_beyond_the_broker_s_window_is_paced(serve, mosquitto, version):
    gateway = serve(upstream=mosquitto("max_inflight_messages 2").url)
    client = gateway.client(version=version)
    client.send(*(p.Publish("x", qos=1, packet_id=number) for number in range(1, 101)))
    assert [client.expect(p.Puback).packet_id for _ in range(100)] == list(range(1, 101))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"upstream": "ws://127.0.0.1:1"}, "must be mqtt"),
        ({"upstream": "http://127.0.0.1:1"}, "write the URL"),
        ({"upstream": "mqtt://127.0.0.1:1", "upstream_password": "x"}, "no user"),
        ({"upstream": "mqtt://127.0.0.1:1", "upstream_ca_file": "ca.pem"}, "not encrypted"),
    ],
)
def test_mistakes_in_the_upstream_s_settings(serve, settings, message):
    with pytest.raises(SettingsError, match=message):
        serve(**settings)


def test_the_upstream_cannot_be_the_gateway_itself(serve):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with pytest.raises(SettingsError, match="this server itself"):
        serve(port=port, upstream=f"mqtt://localhost:{port}")
