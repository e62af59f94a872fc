"""What a gate before a broker gets wrong at the first attempt."""

import subprocess
import time
from queue import Queue

import pytest

from tests.support.clients import MosquittoKit, PahoKit
from tests.support.raw import MARKER, texts
from tests.support.waiting import DEADLINE
from veilmq.mqtt import packets as p


def test_a_client_that_sends_only_commands_stays_connected(gateway, version):
    client = gateway.reader("news", version=version, keep_alive=1)
    gateway.client(version=version, keep_alive=2, will=p.Publish("news", b"three seconds are over"))
    while not client.set_aside:
        client.publish("!PBAC/SET/auto_persist", "true")
    assert gateway.received(client) == ["three seconds are over"]


def test_a_silent_client_is_not_kept_alive_by_what_the_gate_acknowledges_for_it(gateway, version):
    gateway.reserve("fleet/#", "billing")
    watcher = gateway.reader("gone")
    silent = gateway.reader("fleet/#", version=version, keep_alive=1, will=p.Publish("gone", b"yes"))
    deadline = time.monotonic() + DEADLINE
    while not gateway.received(watcher):
        assert time.monotonic() < deadline
        gateway.publish("fleet/ann/loc", "withheld")
    assert silent.closing_reason() == (0x8D if version == 5 else None)


def test_a_withheld_qos_2_resend_frees_its_packet_id_at_the_reader(gateway, version):
    gateway.reserve("fleet/#", "marketing")
    session = {"client_id": "ads", "version": version, "persistent": True}
    reader = gateway.reader("!AP/fleet/#{marketing}", qos=2, **session)
    gateway.publish("fleet/ann/loc", "first", qos=2)
    held = reader.receive()
    reader.close()
    gateway.reserve("fleet/ann/#", "|marketing")

    reader = gateway.client(**session)
    assert reader.receive() == p.Pubrel(held.packet_id)
    reader.send(p.Pubcomp(held.packet_id))
    gateway.publish("fleet/bob/loc", "second", qos=2)
    assert gateway.received(reader) == ["second"]


def test_a_reader_learns_nothing_of_a_qos_2_message_that_is_withheld_the_first_time(gateway, version):
    gateway.reserve("fleet/#", "billing")
    reader = gateway.reader("fleet/#", version=version, qos=2)
    gateway.publish("fleet/ann/loc", "withheld", qos=2)
    gateway.publish(MARKER, qos=2)
    assert reader.receive().topic == MARKER
    reader.ping()
    assert not reader.set_aside


def test_the_stamp_does_not_count_against_a_reader_s_packet_size(gateway):
    gateway.reserve("t", "billing,marketing,research,and/many/other/long/purposes")
    reader = gateway.reader("!AP/t{billing}", properties={"maximum_packet_size": 64})
    for size in (40, 64, 56):
        gateway.publish("t", "x" * size)
    assert [len(text) for text in gateway.received(reader)] == [40, 56]


def test_mosquitto_sub_with_a_small_packet_size_gets_a_stamped_message(gateway, cleanup):
    gateway.reserve("t", "billing,marketing,research,and/many/other/long/purposes")
    gateway.publish("t", "x" * 40, retain=True)
    words = [
        *MosquittoKit(gateway, 5, cleanup).command("mosquitto_sub", 1),
        "-t",
        "!AP/t{billing}",
        "-C",
        "1",
    ]
    words += ["-i", "small", "-D", "connect", "maximum-packet-size", "64"]
    assert subprocess.check_output(words, text=True, timeout=DEADLINE) == "x" * 40 + "\n"


@pytest.mark.parametrize("qos", [1, 2])
def test_pipelined_publishes_and_commands_are_acknowledged_in_order(gateway, version, qos):
    client = gateway.client(version=version)
    topics = ["a", "!RESERVE/x{p}", "b", "!PBAC/SET/auto_persist", "$refused", "c"]
    client.send(*(p.Publish(topic, b"true", qos, packet_id=n) for n, topic in enumerate(topics, 1)))
    assert [client.receive().packet_id for _ in topics] == [1, 2, 3, 4, 5, 6]


def test_paho_s_pipelined_publishes_and_commands_take_effect_in_order(gateway, version, cleanup):
    kit = PahoKit(gateway, version, cleanup)
    reader, car, acknowledged = kit.reader("!AP/x{marketing}"), kit.reader().client, Queue()
    car.on_publish = lambda _, __, packet_id, ___, ____: acknowledged.put(packet_id)
    steps = [("!RESERVE/x{billing}", ""), ("x", "forbidden"), ("!RESERVE/x{marketing}", ""), ("x", "allowed")]
    sent = [car.publish(topic, payload, 1).mid for topic, payload in steps]
    assert [acknowledged.get(timeout=DEADLINE) for _ in steps] == sent
    assert kit.received(reader) == ["allowed"]


def test_a_member_that_changes_its_purpose_leaves_its_old_group(kit):
    kit.reserve("fleet/#", "billing")
    permitted = kit.reader("$share/g/!AP/fleet/HASH{billing}")
    session = {"name": "turncoat", "persistent": True}
    kit.reader("$share/g/!AP/fleet/HASH{billing}", **session).drop()
    turncoat = kit.reader("$share/g/!AP/fleet/HASH{marketing}", **session)
    kit.received(turncoat, permitted)
    sent = [str(number) for number in range(20)]
    kit.publish("fleet/ann/loc", *sent)
    assert kit.received(permitted, turncoat) == [sent, []]


def test_an_offline_member_is_swept_from_its_group_when_it_resumes(gateway, version):
    session = {"client_id": "away", "version": version, "persistent": True}
    gateway.reader("$share/g/work", **session).disconnect()
    gateway.publish("!PBAC/CLEAR")
    gateway.client(**session).ping()
    worker = gateway.reader("$share/g/work")
    for number in range(20):
        gateway.publish("work", str(number))
    assert len(gateway.received(worker)) == 20


def test_publish_then_unsubscribe_loses_no_message(gateway, version):
    client = gateway.reader("!AP/x{billing}", version=version)
    client.send(p.Publish("x", b"last", 0), p.Unsubscribe(9, ["x"]))
    client.expect(p.Unsuback)
    gateway.publish("x", "too late")
    assert gateway.received(client) == ["last"]


def test_session_present_0_drops_the_stored_subscriptions(gateway, version):
    gateway.reserve("x", "billing")
    gateway.reader("!AP/x{billing}", client_id="c", version=version, persistent=True).disconnect()
    gateway.client("c", version).disconnect()
    reader = gateway.reader("x", client_id="c", version=version, persistent=True)
    assert not reader.connack.session_present
    gateway.publish("x", "for billing only")
    assert texts(gateway.messages(reader)) == []
