from copy import deepcopy
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.raw import Raw
from veilmq.mqtt import packets as p
from veilmq.mqtt.topics import contains
from veilmq.upstream.escaping import escape, escaped, restore, unescape

levels = st.lists(st.sampled_from([".", "*", "%", "2E", "2A", "25", "2e", "a", "$", "é"]), max_size=3).map(
    "".join
)
topics = st.lists(levels, min_size=1, max_size=3).map("/".join).filter(bool)
MISREAD = "a%2Eb"


@given(topics)
def test_it_is_undone_and_leaves_nothing_that_rabbitmq_changes(topic):
    assert unescape(escape(topic)) == topic
    assert not {".", "*"} & set(escape(topic))


@given(topics)
def test_no_topic_has_two_spellings(spelling):
    topic = unescape(spelling)
    assert topic is None or escape(topic) == spelling


@given(topics, st.data())
def test_a_filter_matches_what_it_matched_before(topic, data):
    own = [data.draw(st.just(level) | st.just("+") | levels) for level in topic.split("/")]
    topic_filter = "/".join(data.draw(st.sampled_from([own, [*own[:-1], "#"]]))) or "#"
    assert contains(escape(topic_filter), escape(topic)) == contains(topic_filter, topic)


@given(topics, st.none() | topics)
def test_a_message_comes_back_as_it_was(topic, response):
    properties = {"user_properties": [("k", "v")]} | ({"response_topic": response} if response else {})
    message = p.Publish(topic, properties=properties)
    before, sent = replace(message, properties=deepcopy(properties)), replace(escaped(message))
    assert restore(sent)
    assert sent == message == before


def test_gateways_that_disagree_never_show_a_message_under_another_topic(serve, mosquitto):
    url = mosquitto().url
    escaping, plain = serve(upstream=url, upstream_escaping=True), serve(upstream=url)
    readers = escaping.reader("#"), escaping.reader("a.b"), plain.reader("#")
    escaping.publish("a.b", "escaped")
    plain.publish(MISREAD, "literal")
    assert [[(one.topic, one.payload) for one in got] for got in plain.messages(*readers)] == [
        [("a.b", b"escaped"), (MISREAD, b"literal")],
        [("a.b", b"escaped")],
        [(MISREAD, b"literal")],
    ]


def test_the_first_will_is_not_escaped_for_another_broker(serve, mosquitto, cleanup):
    broker = mosquitto("max_qos 1")
    spy = Raw(broker.port).connect()
    cleanup.callback(spy.close)
    spy.subscribe("#")
    serve(upstream=broker.url).client(will=p.Publish("a.b", b"gone")).close()
    assert spy.message().topic == "a.b"


def test_a_will_spelt_on_a_wrong_guess_is_taken_back(serve, mosquitto, cleanup):
    """This broker refuses the scout's client id."""
    broker = mosquitto("clientid_prefixes device")
    spy = Raw(broker.port).connect("device-spy")
    cleanup.callback(spy.close)
    spy.subscribe("#")
    gateway = serve(upstream=broker.url)
    assert gateway.socket().connect("device", will=p.Publish("a.b", b"first")).connack.reason == 0x88
    gateway.client("device", will=p.Publish("a.b", b"second")).close()
    will = spy.message()
    assert (will.topic, will.payload) == ("a.b", b"second")


@pytest.mark.parametrize("character", ".*%")
def test_what_is_too_long_once_escaped_is_refused(serve, mosquitto, character):
    gateway = serve(upstream=mosquitto().url, upstream_escaping=True, limits={"topic_length": 65_535})
    client, topic = gateway.client(), character * 30_000
    assert client.publish(topic).reason == client.publish("x", response_topic=topic).reason == 0x90
    assert client.subscribe(topic, "x") == [0x8F, 1]
    assert gateway.socket().connect(will=p.Publish(topic)).connack.reason == 0x90
