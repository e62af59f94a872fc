"""Before mocks of AWS IoT Core, Azure Event Grid, HiveMQ and EMQX."""

from contextlib import ExitStack, closing
from dataclasses import replace

import pytest

from tests.support.fleet import Fleet
from tests.support.gateway import Gateway
from tests.support.raw import MARKER, Raw, texts
from tests.upstream.hosted import AWS, AZURE, EMQX, HIVEMQ, Hosted
from veilmq.mqtt import packets as p
from veilmq.upstream import connection

DOTTED = "spBv1.0/a"
CAPPED = {"version": 4, "persistent": True}
"""Such a client asks for a session that never expires."""


@pytest.fixture
def hosted(mosquitto, cleanup):
    return lambda traits: cleanup.enter_context(closing(Hosted(mosquitto(), traits)))


def received(gateway, reader):
    gateway.publish(MARKER)
    return [(one.topic, one.payload.decode()) for one in reader.until_marker()]


@pytest.mark.parametrize("traits", [AWS, AZURE, HIVEMQ, EMQX], ids=["AWS", "Azure", "HiveMQ", "EMQX"])
def test_a_client_that_knows_none_of_the_limits_never_makes_the_gateway_break_one(serve, hosted, traits):
    broker = hosted(traits)
    gateway = serve(upstream=broker.url, require_stamp=True, limits={"topic_depth": traits.levels})
    gateway.reserve("x/#", "billing")
    billing = gateway.reader("!AP/x/#{billing}", version=4, qos=2)
    assert billing.suback.reasons[0] == traits.connack.get("maximum_qos", 2)
    filters = [f"x/{number}.0" for number in range(40)]
    other = gateway.reader(*filters, properties={"user_properties": [("k", "v")]})
    device = gateway.client(version=4, keep_alive=5000, will=p.Publish("x/1.0", b"gone", 2))
    device.publish("x/" * traits.levels + "too deep")
    device.send(*(p.Publish("x/1.0", b"m", 1, packet_id=number) for number in range(1, 121)))
    assert [device.expect(p.Puback).packet_id for _ in range(120)] == list(range(1, 121))
    device.close()
    assert texts(billing.message() for _ in range(121)) == ["m"] * 120 + ["gone"]
    assert received(gateway, other) == []
    assert other.unsubscribe(*filters) == [0] * 40
    if size := traits.connack.get("maximum_packet_size"):
        told = gateway.operator.connack.properties["maximum_packet_size"]
        gateway.publish("x/large", "." * (told - 20))
        assert gateway.operator.publish("x/too-large", "." * (size - 30)).reason == 0x83
    assert broker.breaches == []


def test_a_will_is_lowered_to_qos_0_too(serve, mosquitto, version):
    gateway = serve(upstream=mosquitto("max_qos 0").url)
    device = gateway.client(version=version, will=p.Publish("x", b"gone", 1))
    reader = gateway.reader("x")
    device.close()
    assert reader.message().payload == b"gone"


@pytest.mark.parametrize(("states_expiry", "spelling"), [(False, DOTTED), (True, "spBv1%2E0/a")])
def test_all_clients_and_gateways_spell_a_topic_alike(serve, hosted, cleanup, states_expiry, spelling):
    broker = hosted(replace(AZURE, always_states_expiry=states_expiry))
    spy = cleanup.enter_context(closing(Raw(broker.port))).connect("spy")
    spy.subscribe("#")
    first, second = serve(upstream=broker.url), serve(upstream=broker.url)
    capped = first.reader(DOTTED, client_id="capped", **CAPPED)
    clean = second.reader(DOTTED)
    capped.publish(DOTTED, "from capped")
    clean.publish(DOTTED, "from clean")
    for reader in (capped, clean):
        assert texts([reader.message(), reader.message()]) == ["from capped", "from clean"]
    assert [spy.message().topic, spy.message().topic] == [spelling] * 2


def test_the_dialect_is_not_guessed_if_the_broker_cannot_be_asked(serve, hosted, caplog):
    broker = hosted(AZURE)
    broker.refuses = lambda packet: isinstance(packet, p.Connect) and packet.client_id != "capped"
    assert serve(upstream=broker.url).socket(4).connect("capped", persistent=True).connack.reason == 0x88
    assert "set upstream_escaping" in caplog.text
    serve(upstream=broker.url, upstream_escaping=False).client("capped", **CAPPED).ping()


@pytest.fixture
def upgraded(hosted, tmp_path):
    """A gateway whose broker holds a session, a queued message and a retained one, all escaped."""
    settings = {"upstream": hosted(AZURE).url, "data": tmp_path / "kept", "require_stamp": True}
    with ExitStack() as stack:
        earlier = Gateway(stack, upstream_escaping=True, **settings)
        earlier.reader("spBv1.0/#", client_id="capped", **CAPPED).disconnect()
        earlier.publish(DOTTED, "old", retain=True)
    with ExitStack() as stack:
        yield Gateway(stack, **settings)


def test_a_session_that_was_escaped_keeps_its_queue_and_subscriptions(upgraded):
    reader = upgraded.client("capped", **CAPPED)
    reader.ping()
    upgraded.publish(DOTTED, "new")
    assert received(upgraded, reader) == [(DOTTED, "old"), (DOTTED, "new")]


def test_a_retained_message_that_was_escaped_is_read_until_it_is_replaced(upgraded):
    readers = upgraded.reader(DOTTED), upgraded.reader("#")
    upgraded.publish(DOTTED, "new", retain=True)
    for reader in readers:
        assert received(upgraded, reader)[:2] == [(DOTTED, "old"), (DOTTED, "new")]
    assert received(upgraded, upgraded.reader(DOTTED)) == [(DOTTED, "new")]


def test_an_erasure_keeps_the_broker_s_window_full_and_no_more(serve, hosted):
    broker = hosted(HIVEMQ)
    fleet = Fleet(serve(upstream=broker.url))
    for number in range(100):
        fleet.publish(f"fleet/ann/{number}", "m", retain=True)
    assert fleet.admin.erase("ann")["messages"] == 100
    assert (broker.most_in_flight > 1, broker.breaches) == (True, [])


def test_an_erasure_before_aws_owns_up_to_what_it_cannot_find(serve, hosted):
    receipt = Fleet(serve(upstream=hosted(AWS).url)).admin.erase("ann")
    assert any("under a wildcard" in line for line in receipt["beyond_reach"])


@pytest.mark.slow
@pytest.mark.parametrize("ignored", [p.Subscribe, p.Unsubscribe, p.Publish, p.Pubrel, p.Pubrec, p.Pingreq])
def test_no_request_waits_for_good(serve, hosted, monkeypatch, caplog, ignored):
    broker = hosted(EMQX)
    gateway = serve(upstream=broker.url)
    monkeypatch.setattr(connection, "ANSWER_SECONDS", 0.5)
    if ignored is p.Pingreq:
        monkeypatch.setattr(connection, "KEEP_ALIVE", 1)
    broker.ignores = lambda packet: type(packet) is ignored
    client = gateway.client()
    client.send(p.Subscribe(1, [("x", p.Options(2))]), p.Publish("x", b"m", 2, packet_id=2))
    while not isinstance(packet := client.receive(), p.Disconnect):
        if isinstance(packet, p.Publish):
            client.send(p.Pubrec(packet.packet_id), p.Unsubscribe(3, ["x"]))
        elif isinstance(packet, p.Pubrec):
            client.send(p.Pubrel(packet.packet_id))
    assert packet.properties["reason_string"] == "server unavailable"
    assert f"did not answer a {ignored.__name__.upper()}" in caplog.text
