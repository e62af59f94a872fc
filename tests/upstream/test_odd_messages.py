"""Messages that a broker passes on, though MQTT forbids them."""

from contextlib import closing

import pytest

from tests.support.fleet import Fleet
from tests.support.raw import MARKER, Raw
from veilmq.mqtt import packets as p
from veilmq.mqtt.codes import Version, Violation
from veilmq.mqtt.encode import encode
from veilmq.mqtt.stream import Decoder

ODD = [{"response_topic": "replies/#"}, {"response_topic": ""}, {"payload_format": 2}]


@pytest.fixture
def broker(mosquitto):
    return mosquitto()


@pytest.fixture
def outsider(broker, cleanup):
    return cleanup.enter_context(closing(Raw(broker.port))).connect()


@pytest.mark.parametrize("qos", [0, 1, 2])
def test_each_is_skipped_acknowledged_and_counted(serve, broker, outsider, caplog, qos):
    gateway = serve(upstream=broker.url)
    outsider.publish("x", "odd", qos, retain=True, **ODD[0])
    outsider.ping()
    reader = gateway.reader("#", qos=2, properties={"receive_maximum": 2})
    for properties in ODD:
        outsider.publish("x", "odd", qos, **properties)
    outsider.publish("x", "sound", qos)
    assert reader.message().payload == b"sound"
    assert caplog.text.count("message skipped") == 4
    assert "on 'x' that cannot be passed on: the property response_topic" in caplog.text.replace('"', "'")
    assert "MQTT 5" not in caplog.text


def test_an_erasure_clears_one(serve, broker, outsider):
    outsider.publish("fleet/ann/odd", "m", retain=True, **ODD[0])
    assert Fleet(serve(upstream=broker.url)).admin.erase("ann")["messages"] == 1
    outsider.subscribe("fleet/#", MARKER)
    outsider.publish(MARKER)
    assert outsider.until_marker() == []


@pytest.mark.parametrize("properties", ODD)
def test_no_client_can_send_one(gateway, properties):
    client = gateway.client()
    client.send(p.Publish("x", properties=properties))
    assert client.closing_reason() == 0x82
    assert gateway.socket().connect(will=p.Publish("x", properties=properties)).connack.reason == 0x82


@pytest.mark.parametrize("piece", [1, 1000, 1 << 20])
@pytest.mark.parametrize(
    "odd",
    [
        p.Publish("a/+", b"", 1, packet_id=7),
        p.Publish("a\n", b"", 2, packet_id=7),
        p.Publish("", b"", 1, packet_id=7),
        p.Publish("a", dup=True),
        p.Publish("a", b"", 1, packet_id=7, properties={"topic_alias": 1}),
        p.Publish("a", b"", 1, packet_id=7, properties={"will_delay": 1}),
        p.Publish("a", b"." * 200, 1, packet_id=7),
        p.Publish("a", b"." * 70_000, 1, packet_id=7),
    ],
)
def test_the_stream_goes_on_after_one_however_it_is_cut(odd, piece):
    data = encode(odd, Version.V5) + encode(p.Publish("next"), Version.V5)
    decoder = Decoder(100, Version.V5, from_broker=True)
    skipped, following = (
        packet for start in range(0, len(data), piece) for packet in decoder.feed(data[start : start + piece])
    )
    assert (type(skipped), skipped.qos, skipped.packet_id) == (p.InvalidPublish, odd.qos, odd.packet_id)
    assert following == p.Publish("next")


def test_one_that_cannot_be_acknowledged_ends_the_stream():
    with pytest.raises(Violation):
        list(Decoder(100, Version.V5, from_broker=True).feed(bytes.fromhex("32 03 0001 61")))
