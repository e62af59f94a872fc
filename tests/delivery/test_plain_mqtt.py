"""Traffic that no rule touches."""

import pytest

from tests.support.raw import texts
from veilmq.mqtt import packets as p


@pytest.mark.parametrize("version", [3, 4, 5])
def test_a_message_comes_at_the_lower_of_the_two_qos(gateway, version):
    readers = [gateway.reader("x", qos=qos, version=version, client_id=f"r{qos}") for qos in range(3)]
    publisher = gateway.client("publisher", version)
    for qos in range(3):
        publisher.publish("x", qos=qos)
    assert [[one.qos for one in got] for got in gateway.messages(*readers)] == [
        [0, 0, 0],
        [0, 1, 1],
        [0, 1, 2],
    ]


def test_properties_travel_unchanged_and_older_readers_get_the_payload(gateway):
    properties = {
        "payload_format": 1,
        "content_type": "text/plain",
        "response_topic": "reply",
        "correlation_data": b"\0\1",
        "user_properties": [("b", "1"), ("a", "2"), ("b", "3")],
    }
    new, old = gateway.reader("!important/+"), gateway.reader("!important/+", version=4)
    gateway.publish("!important/{x}", "ü", **properties)
    [[to_new], [to_old]] = gateway.messages(new, old)
    assert (to_new.properties, to_old.topic, texts([to_old])) == (properties, "!important/{x}", ["ü"])


def test_retained_messages_are_replaced_cleared_and_flagged(gateway, version):
    live = gateway.reader("x/#", version=version)
    for topic, payload in [("x/1", "old"), ("x/1", "new"), ("x/2", "cleared"), ("x/2", "")]:
        gateway.publish(topic, payload, retain=True)
    assert [message.retain for message in gateway.messages(live)] == [False] * 4
    late = gateway.reader("x/#", version=version)
    assert [(message.payload, message.retain) for message in gateway.messages(late)] == [(b"new", True)]


def test_retain_handling_and_retain_as_published(gateway):
    gateway.publish("x", "kept", retain=True)
    reader, counts = gateway.reader(), []
    for handling in (1, 1, 0, 2):
        reader.subscribe("x", retain_handling=handling, retain_as_published=True)
        counts.append(len(gateway.messages(reader)))
    assert counts == [1, 0, 1, 0]
    gateway.publish("x", "live", retain=True)
    assert reader.message().retain


def test_a_shared_subscription_gets_no_retained_message(gateway):
    gateway.publish("x", "kept", retain=True)
    assert gateway.received(gateway.reader("$share/g/x")) == []


def test_no_local_hides_a_client_s_own_messages_from_that_subscription_alone(gateway):
    client = gateway.reader("x/loud")
    client.subscribe("x/#", no_local=True)
    client.publish("x/quiet", "own")
    client.publish("x/loud", "own, and wanted")
    gateway.publish("x/quiet", "another's")
    assert gateway.received(client) == ["own, and wanted", "another's"]


def test_a_persistent_session_keeps_its_queue_through_subscribing_again(gateway, version):
    session = {"client_id": "c", "version": version, "persistent": True}
    gateway.reader("x", **session).disconnect()
    sent = [str(number) for number in range(80)]
    for text in sent:
        gateway.publish("x", text)
    reader = gateway.reader("x", **session)
    assert reader.connack.session_present
    assert gateway.received(reader) == sent


def test_an_unacknowledged_message_is_resent_with_its_id_and_dup(gateway, version):
    session = {"client_id": "c", "version": version, "persistent": True}
    reader = gateway.reader("x", **session)
    gateway.publish("x", "m")
    first = reader.receive()
    again = gateway.client(**session).receive()
    assert (first.dup, again.dup, again.packet_id) == (False, True, first.packet_id)


def test_a_repeated_qos_2_publish_is_delivered_once(gateway, version):
    reader, session = gateway.reader("x"), {"client_id": "c", "version": version, "persistent": True}
    for dup in (False, True):
        publisher = gateway.client(**session)
        publisher.send(p.Publish("x", b"once", 2, dup=dup, packet_id=5))
        publisher.expect(p.Pubrec)
    publisher.send(p.Pubrel(5))
    publisher.expect(p.Pubcomp)
    assert gateway.received(reader) == ["once"]


def test_takeover_closes_the_first_connection(gateway, version):
    first = gateway.client("c", version)
    gateway.client("c", version).ping()
    assert first.closing_reason() == (0x8E if version == 5 else None)


def test_a_will_follows_a_lost_connection_but_not_a_disconnect(gateway, version):
    reader = gateway.reader("will")
    gateway.client(version=version, will=p.Publish("will", b"polite", 1)).disconnect()
    gateway.client(version=version, will=p.Publish("will", b"lost", 1, retain=True)).close()
    assert reader.message().payload == b"lost"
    assert gateway.received(gateway.reader("will")) == ["lost"]


def test_a_client_with_no_id_is_given_one(gateway):
    names = {gateway.client().connack.properties["assigned_client_id"] for _ in range(2)}
    assert len(names) == 2


def test_an_older_client_may_have_more_in_flight_than_the_window(gateway):
    reader, publisher = gateway.reader("x", qos=0), gateway.client(version=4)
    numbers = range(1, 1501)
    publisher.send(*(p.Publish("x", str(n).encode(), 2, packet_id=n) for n in numbers))
    completed = 0
    while completed < len(numbers):
        answer = publisher.receive()
        if isinstance(answer, p.Pubrec):
            publisher.send(p.Pubrel(answer.packet_id))
        completed += isinstance(answer, p.Pubcomp)
    assert texts(reader.message() for _ in numbers) == [str(n) for n in numbers]


def test_an_mqtt_5_client_that_overruns_the_window_at_qos_2_is_told_so(gateway):
    client = gateway.client()
    window = client.connack.properties["receive_maximum"]
    client.send(*(p.Publish("x", qos=2, packet_id=n) for n in range(1, window + 2)))
    assert client.closing_reason() == 0x93


def test_at_qos_0_a_full_socket_leaves_the_backlog_unjudged(gateway):
    gateway.reserve("x", "marketing")
    reader = gateway.reader("!AP/x{marketing}", qos=1)
    for _ in range(400):
        gateway.publish("x", b"." * 100_000, qos=0)
    gateway.reserve("x", "billing")
    assert 0 < len(gateway.messages(reader)) < 100
