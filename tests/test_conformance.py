"""Normative statements that no other test covers. An id is that of MQTT 5.0 unless it says 3.1.1."""

import pytest

from tests.support.raw import texts
from tests.support.world import World
from veilmq.limits import Limits
from veilmq.mqtt import packets as p
from veilmq.mqtt.codes import Version, Violation
from veilmq.mqtt.stream import Decoder

WILL = p.Publish("will", b"gone")


@pytest.fixture
def world():
    return World()


def test_a_clean_start_discards_the_session_but_not_what_it_retained(world, version):
    # [MQTT-3.1.2-4] [MQTT-3.2.2-2]; 3.1.1 [MQTT-3.1.2.7]
    first = world.reader("x", client_id="c", version=version, persistent=True)
    first.publish("kept", "retained", retain=True)
    first.disconnect()
    world.client().publish("x", "queued")
    second = world.client("c", version)
    world.client().publish("x", "live")
    assert (second.connack.session_present, second.take()) == (False, [])
    assert texts(world.reader("kept").take()) == ["retained"]


def test_an_older_client_s_clean_session_is_never_resumed(world):
    # 3.1.1 [MQTT-3.1.2-6]
    world.reader("x", client_id="c", version=4)
    assert not world.client("c", 4, persistent=True).connack.session_present


@pytest.mark.parametrize("end", ["silence", "fault", "takeover"])
def test_a_will_follows_when_the_server_ends_the_connection(world, version, end):
    # [MQTT-3.1.2-8] [MQTT-3.1.2-10] [MQTT-3.1.2-14]
    reader, client = world.reader("will"), world.client("c", version, will=WILL, keep_alive=10)
    if end == "fault":
        client.send(b"\xe1\0")  # A DISCONNECT with a reserved flag is no DISCONNECT. [MQTT-3.14.1-1]
    elif end == "takeover":
        world.client("c", version)
    else:
        world.clock.advance(16)
    assert (client.closed, texts(reader.take())) == (True, ["gone"])
    assert world.reader("will").take() == []


def test_a_will_keeps_its_user_properties_in_order(world):
    # [MQTT-3.1.3-10]
    reader, properties = world.reader("will"), {"user_properties": [("b", "1"), ("a", "2"), ("b", "1")]}
    world.client(will=p.Publish("will", properties=properties)).drop()
    assert reader.message().properties == properties


def test_an_assigned_client_id_names_a_session_like_any_other(world):
    # [MQTT-3.1.3-7] [MQTT-3.2.2-16]
    first = world.peer().connect("", persistent=True)
    first.disconnect()
    name = first.connack.properties["assigned_client_id"]
    assert world.client(name, persistent=True).connack.session_present


def test_a_refused_connect_disturbs_nobody_and_what_follows_it_is_ignored(world):
    # [MQTT-3.1.4-6] [MQTT-3.2.2-6] [MQTT-3.2.2-7] [MQTT-3.14.0-1] [MQTT-4.12.0-1]
    holder, peer = world.reader("#", client_id="c", persistent=True), world.peer()
    refused = p.Connect("c", clean_start=False, will=WILL, properties={"authentication_method": "x"})
    peer.send(refused, p.Publish("x"), p.Pingreq())
    [connack] = peer.take()
    assert (connack.reason, connack.session_present, peer.closed) == (0x8C, False, True)
    assert (holder.closed, holder.take()) == (False, [])


def test_connack_comes_first_however_long_it_takes(world, version):
    # [MQTT-3.2.0-1]
    world.reader("x", client_id="c", version=version, persistent=True).disconnect()
    world.client().publish("x")
    world.store.slow, peer = True, world.peer(version)
    peer.send(p.Connect("c", peer.version, False, properties={"session_expiry": 300}), p.Pingreq())
    world.store.finish()
    assert [type(packet) for packet in peer.take()] == [p.Connack, p.Publish, p.Pingresp]


def test_a_client_that_cannot_take_its_connack_gets_no_other_packet(world):
    # [MQTT-3.2.0-1]
    peer = world.peer()
    peer.send(p.Connect("c", properties={"maximum_packet_size": 10}), p.Pingreq())
    assert [type(packet) for packet in peer.take()] == [p.Connack]


def test_a_refusal_drops_its_reason_string_to_fit(world):
    # [MQTT-3.2.2-19] [MQTT-3.9.2-1] [MQTT-3.14.2-3]
    small = {"maximum_packet_size": 20}
    refused = world.client(properties={**small, "authentication_method": "x"})
    assert refused.connack == p.Connack(0x8C)
    client = world.client("c", properties=small)
    client.send(p.Subscribe(7, [("$SYS/#", p.Options())]), p.Pingresp())
    assert client.take() == [p.Suback(7, [0x87]), p.Disconnect(0x82)]


@pytest.mark.parametrize("qos", [1, 2])
def test_a_message_too_large_for_its_reader_counts_as_delivered(world, qos):
    # [MQTT-3.1.2-25]
    reader = world.reader("x", qos=qos, properties={"maximum_packet_size": 30, "receive_maximum": 1})
    for payload in ("." * 30, "small"):
        world.client().publish("x", payload, qos)
    assert texts(reader.take()) == ["small"]


def test_dup_is_not_passed_on_and_an_acknowledged_id_is_a_new_message(world, version):
    # [MQTT-3.3.1-3] [MQTT-4.3.2-5] [MQTT-4.3.3-12]
    reader, publisher = world.reader("x", qos=2), world.client(version=version)
    for _ in range(2):
        publisher.send(p.Publish("x", qos=1, dup=True, packet_id=9))
        publisher.send(p.Publish("x", qos=2, dup=True, packet_id=9), p.Pubrel(9))
    assert publisher.take() == [p.Puback(9), p.Pubrec(9), p.Pubcomp(9)] * 2
    assert [(one.qos, one.dup) for one in reader.take()] == [(1, False), (2, False)] * 2


def test_a_message_without_retain_leaves_the_retained_one_alone(world, version):
    # [MQTT-3.3.1-8]
    publisher = world.client(version=version)
    publisher.publish("x", "kept", retain=True)
    publisher.publish("x", "passing")
    publisher.publish("x", "")
    assert texts(world.reader("x").take()) == ["kept"]


def test_every_offered_alias_works_and_goes_no_further(world):
    # [MQTT-3.3.2-12] [MQTT-3.1.2-27] [MQTT-3.3.2-7]
    reader, publisher = world.reader("x", qos=0), world.client("c", persistent=True)
    highest = publisher.connack.properties["topic_alias_maximum"]
    for topic in ("x", ""):
        publisher.publish(topic, topic_alias=highest)
    assert reader.take() == [p.Publish("x")] * 2
    resumed = world.client("c", persistent=True)
    resumed.publish("", qos=0, topic_alias=highest)
    assert resumed.closing_reason() == 0x82


def test_overlapping_subscriptions_give_the_highest_qos_and_every_identifier(world):
    # [MQTT-3.3.4-2] [MQTT-3.3.4-4]
    reader = world.client()
    for number, (name, qos) in enumerate([("x/#", 0), ("x/+", 2), ("x/y", 1)], start=1):
        reader.subscribe(name, qos=qos, properties={"subscription_identifiers": [number]})
    world.client().publish("x/y", qos=2)
    [message] = reader.take()
    assert (message.qos, sorted(message.properties["subscription_identifiers"])) == (2, [1, 2, 3])


def test_a_full_window_holds_back_only_messages(world):
    # [MQTT-3.3.4-9] [MQTT-3.3.4-10] [MQTT-4.9.0-3]
    reader = world.reader("x", qos=2, properties={"receive_maximum": 1})
    for text in "ab":
        world.client().publish("x", text, qos=2)
    [first] = reader.take()
    reader.send(p.Pubrec(first.packet_id), p.Pingreq(), p.Publish("y", qos=1, packet_id=5))
    assert reader.take() == [p.Pubrel(first.packet_id), p.Pingresp(), p.Puback(5)]
    reader.send(p.Pubcomp(first.packet_id))
    assert texts(reader.take()) == ["b"]


def test_a_smaller_window_does_not_hold_back_a_resent_pubrel(world):
    # [MQTT-3.3.4-10]
    reader = world.reader("x", qos=2, client_id="c", persistent=True)
    for text in "ab":
        world.client().publish("x", text, qos=2)
    numbers = [message.packet_id for message in reader.take()]
    reader.send(*map(p.Pubrec, numbers))
    resumed = world.client("c", persistent=True, properties={"receive_maximum": 1})
    assert resumed.take() == [p.Pubrel(number) for number in numbers]


def test_a_replaced_subscription_takes_the_new_qos_and_loses_its_identifier(world):
    # [MQTT-3.8.4-3]
    reader = world.client()
    reader.subscribe("x", qos=2, properties={"subscription_identifiers": [7]})
    reader.subscribe("x", qos=0)
    world.client().publish("x", qos=2)
    assert reader.take() == [p.Publish("x")]


def test_an_older_suback_has_one_failure_code(world):
    # 3.1.1 [MQTT-3.9.3-2]
    assert world.client(version=4).subscribe("$SYS/#") == [0x80]
    with pytest.raises(Violation, match="0x80"):
        list(Decoder(100, Version.V3_1_1).feed(bytes.fromhex("90 03 0001 87")))


@pytest.mark.parametrize("qos", [1, 2])
def test_an_older_client_is_cut_off_when_its_message_cannot_be_kept(qos):
    # 3.1.1 [MQTT-4.8.0-2]
    world = World(limits=Limits(queue_messages=1, retained_messages=1), queue_overflow="refuse")
    world.reader("queue", persistent=True).disconnect()
    publisher = world.client(version=4)
    publisher.publish("queue", "m", qos, retain=True)
    publisher.send(p.Publish("queue", b"m", qos, packet_id=9))
    assert (publisher.take(), publisher.closed) == ([], True)


def test_unsubscribe_compares_filters_as_text_and_answers_each_in_order(world):
    # [MQTT-3.10.4-1] [MQTT-3.10.4-5] [MQTT-3.10.4-6] [MQTT-3.11.3-1]
    reader = world.reader("x/+", "y")
    reader.send(p.Unsubscribe(77, ["x/#", "y", "x/1", "y"]))
    assert reader.take() == [p.Unsuback(77, [0x11, 0, 0x11, 0x11])]
    for topic in ("x/1", "y"):
        world.client().publish(topic, topic)
    assert texts(reader.take()) == ["x/1"]


def test_a_refused_qos_2_id_is_a_new_message(world):
    # [MQTT-4.3.3-9]
    reader, publisher = world.reader("x"), world.client()
    publisher.send(*(p.Publish(topic, b"m", 2, packet_id=1) for topic in ("$SYS/x", "x")))
    assert ([ack.reason for ack in publisher.take()], texts(reader.take())) == ([0x87, 0], ["m"])


def test_each_exchange_resumes_where_it_was_and_only_at_a_reconnect(world, version):
    # [MQTT-4.3.3-6] [MQTT-4.3.3-7] [MQTT-4.4.0-1]; 3.1.1 [MQTT-4.6.0-1]
    session = {"client_id": "c", "version": version, "persistent": True}
    reader = world.reader("x", qos=2, **session)
    for text in "abc":
        world.client().publish("x", text, qos=2, message_expiry=5)
    first, *others = (message.packet_id for message in reader.take())
    reader.send(p.Pubrec(first))
    world.clock.advance(100)
    assert reader.take() == [p.Pubrel(first)]
    pubrel, *resent = world.client(**session).take()
    assert (pubrel, texts(resent)) == (p.Pubrel(first), ["b", "c"])
    assert [message.packet_id for message in resent] == others


@pytest.mark.parametrize(("qos", "answer"), [(1, p.Puback), (2, p.Pubrec)])
def test_a_message_that_its_reader_refuses_goes_nowhere_again(world, qos, answer):
    # [MQTT-4.4.0-2] [MQTT-4.8.2-6]
    member = world.reader("$share/g/x", qos=qos, client_id="c", persistent=True)
    world.client().publish("x", qos=qos)
    other = world.reader("$share/g/x", qos=qos)
    member.send(answer(member.receive().packet_id, 0x80))
    assert member.take() == world.client("c", persistent=True).take() == []
    world.client("c")
    assert other.take() == []


def test_topics_are_matched_without_normalizing(world):
    # [MQTT-4.7.3-4] [MQTT-1.5.4-3]
    reader = world.reader("\u00e9/a")
    for topic in (
        "e\u0301/a",
        "\u00e9/A",
        "\u00e9//a",
        "\u00e9/a/",
        "\u00e9/a ",
        "\ufeff\u00e9/a",
        "\u00e9/a",
    ):
        world.client().publish(topic)
    assert [message.topic for message in reader.take()] == ["\u00e9/a"]


@pytest.mark.parametrize("name", ["$share//x", "$share/g", "$share/g/", "$share/+/x", "$share/g#/x"])
def test_a_shared_subscription_needs_a_plain_name_and_a_filter(world, name):
    # [MQTT-4.8.2-1] [MQTT-4.8.2-2]
    client = world.client()
    client.send(p.Subscribe(1, [(name, p.Options())]))
    assert client.closing_reason() == 0x81


def test_a_qos_2_message_stays_with_the_member_that_it_was_sent_to(world):
    # [MQTT-4.8.2-4] [MQTT-4.8.2-5]
    member = world.reader("$share/g/x", qos=2, client_id="c", persistent=True)
    world.client().publish("x", "m", qos=2)
    other = world.reader("$share/g/x", qos=2)
    member.drop()
    resumed = world.client("c", persistent=True)
    assert texts(resumed.take()) == ["m"]
    resumed.disconnect(session_expiry=0)
    assert other.take() == []


def test_a_message_handed_to_another_member_comes_at_that_member_s_qos(world):
    # [MQTT-4.8.2-3]
    member = world.reader("$share/g/x", qos=1)
    world.client().publish("x", qos=2)
    other = world.reader("$share/g/x", qos=0)
    member.drop()
    assert other.take() == [p.Publish("x")]
