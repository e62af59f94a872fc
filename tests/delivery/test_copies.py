"""A reader whose overlapping subscriptions have different views gets a copy for each, at its own QoS."""

import json

import pytest

from veilmq.mqtt import packets as p

FILTERS = {"billing": "fleet/HASH", "map": "fleet/PLUS/loc", "rescue": "fleet/ann/PLUS"}


def reader_of(fleet, levels, **options):
    reader = fleet.client("reader", persistent=True, **options)
    for (purpose, topic_filter), qos in zip(FILTERS.items(), levels, strict=False):
        fleet.admin.grant("ann", purpose)
        fleet.view(purpose, keep=[purpose])
        assert reader.subscribe(f"!AP/{topic_filter}{{{purpose}}}", qos=qos) == [qos]
    reader.subscribe("marker")
    return reader


def publish(fleet, number, qos):
    fleet.publish("fleet/ann/loc", json.dumps(dict.fromkeys(FILTERS, number)), qos=qos)


def content(copy):
    [pair] = json.loads(copy.payload).items()
    return pair


def complete(reader, copy):
    if copy.qos == 1:
        reader.send(p.Puback(copy.packet_id))
    elif copy.qos == 2:
        reader.send(p.Pubrec(copy.packet_id))
        assert reader.expect(p.Pubrel).packet_id == copy.packet_id
        reader.send(p.Pubcomp(copy.packet_id))


@pytest.mark.parametrize("qos", [1, 2])
def test_each_copy_keeps_its_qos_and_none_waits_for_an_acknowledgement(fleet, version, qos):
    reader = reader_of(fleet, [2, 0, 1], version=version)
    for number in (1, 2):
        publish(fleet, number, qos)
    copies = [reader.receive() for _ in range(6)]
    assert [content(copy)[1] for copy in copies] == [1, 1, 1, 2, 2, 2]
    assert {(content(copy)[0], copy.qos) for copy in copies} == {("billing", qos), ("map", 0), ("rescue", 1)}
    assert len({copy.packet_id for copy in copies if copy.qos}) == 4
    for copy in copies:
        complete(reader, copy)
    assert fleet.received(reader) == []


@pytest.mark.parametrize("qos", [1, 2])
def test_only_the_copies_that_are_unacknowledged_and_still_allowed_come_again(fleet, version, qos):
    reader = reader_of(fleet, [qos] * 3, version=version)
    publish(fleet, 1, qos)
    first, second, third = (reader.receive() for _ in range(3))
    complete(reader, first)
    reader.disconnect()
    fleet.admin.withdraw("ann", content(third)[0])
    reader = fleet.client("reader", version, persistent=True)
    again = reader.expect(p.Publish)
    assert (content(again), again.qos, again.dup) == (content(second), qos, True)
    assert again.packet_id == second.packet_id
    if qos == 2:
        reader.send(p.Pubrec(again.packet_id))
        released = [reader.expect(p.Pubrel).packet_id for _ in range(2)]
        assert set(released) == {again.packet_id, third.packet_id}
        reader.send(*map(p.Pubcomp, released))
    else:
        complete(reader, again)
    assert fleet.received(reader) == []


@pytest.mark.parametrize("qos", [1, 2])
def test_a_receive_maximum_of_one_gets_every_copy_in_turn(fleet, qos):
    reader = reader_of(fleet, [qos] * 2, properties={"receive_maximum": 1})
    publish(fleet, 1, qos)
    got = []
    for _ in range(2):
        copy = reader.receive()
        reader.ping()
        assert not reader.set_aside
        got.append((*content(copy), copy.qos))
        complete(reader, copy)
    assert sorted(got) == [("billing", 1, qos), ("map", 1, qos)]
