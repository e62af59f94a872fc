"""Messages come in order and once, whatever is withheld between them and however subscriptions overlap."""

import pytest


@pytest.mark.parametrize("qos", [1, 2])
def test_a_slow_reader_gets_them_in_order_when_every_second_one_is_withheld(gateway, qos):
    gateway.reserve("t/secret", "other")
    reader = gateway.reader("t/#", qos=qos, properties={"receive_maximum": 4})
    numbers, received = iter(range(120)), []

    def publish(count):
        for _, number in zip(range(count), numbers, strict=False):
            gateway.publish("t/secret" if number % 2 else "t/open", str(number), qos=qos)

    publish(60)
    for _ in range(60):
        received.append(int(reader.message().payload))
        reader.ping()
        publish(4)
    assert received == list(range(0, 120, 2))


@pytest.mark.parametrize("levels", [(0, 0), (1, 1), (2, 2), (0, 1), (1, 0), (1, 2), (2, 1), (0, 2), (2, 0)])
def test_an_older_client_gets_one_copy_at_the_highest_qos_and_equal_messages_stay_apart(gateway, levels):
    reader = gateway.client(version=4)
    for topic_filter, qos in zip(("a/#", "a/b", "marker"), (*levels, 2), strict=True):
        reader.subscribe(topic_filter, qos=qos)
    sent = [("a/b", 2), ("a/b", 2), ("a/c", 2), ("a/b", 1), ("a/b", 1), ("a/b", 0), ("a/b", 0), ("a/b", 2)]
    for topic, qos in sent:
        gateway.publish(topic, "same", qos=qos)
    expected = [(topic, min(qos, max(levels) if topic == "a/b" else levels[0])) for topic, qos in sent]
    assert sorted((one.topic, one.qos) for one in gateway.messages(reader)) == sorted(expected)


@pytest.mark.parametrize("qos", [1, 2])
def test_a_backlog_from_before_an_overlap_is_neither_lost_nor_doubled(gateway, qos):
    reader = gateway.reader("a/#", client_id="r", version=4, persistent=True)
    for _ in range(50):
        gateway.publish("a/b", "same", qos=2)
    reader.subscribe("a/b", qos=qos)
    for _ in range(50):
        gateway.publish("a/b", "same", qos=2)
    reader.disconnect()
    assert len(gateway.messages(gateway.client("r", 4, persistent=True))) == 100


@pytest.mark.parametrize("allowed", ["wide", "narrow"])
def test_the_one_copy_comes_if_either_subscription_may_have_it(gateway, allowed):
    reader = gateway.reader("!AP/a/HASH{wide}", "!AP/a/b{narrow}", version=4)
    gateway.reserve("a/b", allowed)
    gateway.publish("a/b", "1")
    assert gateway.received(reader) == ["1"]
