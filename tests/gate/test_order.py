"""Each test reads as a sequence diagram: what goes in, and what must come out on either side."""

import pytest

from tests.support.raw import texts
from tests.support.world import World
from veilmq.errors import Refusal
from veilmq.gate.connections import CONNECTS_PER_TURN
from veilmq.gate.gate import MAX_BACKLOG
from veilmq.mqtt import packets as p
from veilmq.mqtt.codes import Version
from veilmq.mqtt.encode import encode


def scripted(version=5, offers=None, **settings):
    world = World(scripted=True, **settings)
    client = world.peer(version)
    client.send(p.Connect("c", Version(version)))
    broker = world.upstreams[0]
    broker.reply(p.Connack(properties=offers or {}))
    client.take(), broker.take()
    return world, client, broker


def subscribe(client, broker, text, reason=1):
    client.send(p.Subscribe(1, [(text, p.Options(1))]))
    [request] = broker.take()
    broker.reply(p.Suback(request.packet_id, [reason]))
    return request.properties["subscription_identifiers"]


@pytest.mark.parametrize(("clean", "expiry"), [(True, 0), (False, p.NEVER_EXPIRES)])
def test_an_older_client_is_translated(clean, expiry):
    world = World(scripted=True)
    world.peer(4).send(p.Connect("c", Version.V3_1_1, clean))
    [request] = world.upstreams[0].take()
    assert request == p.Connect(
        "c", clean_start=clean, properties={"session_expiry": expiry, "receive_maximum": 32}
    )


def test_the_gate_s_acknowledgement_waits_behind_the_broker_s():
    _, client, broker = scripted()
    client.send(p.Publish("a", qos=1, packet_id=1), p.Publish("!RESERVE/x{p}", qos=1, packet_id=2))
    client.send(p.Publish("b", qos=1, packet_id=3))
    assert [packet.topic for packet in broker.take()] == ["a", "b"]
    broker.reply(p.Puback(3))
    assert client.take() == []
    broker.reply(p.Puback(1))
    assert client.take() == [p.Puback(1), p.Puback(2), p.Puback(3)]


def test_a_command_is_acknowledged_only_once_it_is_stored_and_holds_up_what_follows():
    world, client, broker = scripted()
    world.store.slow = True
    client.send(p.Publish("!RESERVE/x{p}", qos=1, packet_id=1), p.Publish("x"))
    assert (client.take(), broker.take()) == ([], [])
    world.store.finish()
    assert client.take() == [p.Puback(1)]
    assert broker.take()[0].stamp.terms.allowed == {"p"}


def test_a_change_that_cannot_be_stored_is_refused_and_not_applied():
    world = World()
    client = world.client("c", persistent=True)
    world.store.failure = Refusal(0x80, "the disk is full")
    assert client.publish("!RESERVE/x{p}").properties == {"reason_string": "the disk is full"}
    assert client.subscribe("x") == [0x80]
    assert world.client("new", persistent=True).connack.reason == 0x88
    client.publish("x")
    assert (len(world.policy.reservations), client.take()) == (0, [])


def test_what_a_client_sent_before_it_left_or_was_taken_over_still_takes_effect():
    world = World()
    reader, first = world.reader("#", qos=0), world.client("c", will=p.Publish("will"))
    world.store.slow = True
    first.send(p.Publish("!RESERVE/x{p}"), p.Publish("last"), p.Disconnect())
    first.drop()
    second = world.peer()
    second.send(p.Connect("c"), p.Publish("next"))
    world.store.finish()
    assert [message.topic for message in reader.take()] == ["last", "next"]


def test_a_stuck_connection_cannot_hold_up_its_takeover():
    world, client, _ = scripted()
    client.send(p.Subscribe(1, [("x", p.Options())]))
    world.peer().send(p.Connect("c"))
    world.clock.advance(2)
    assert (client.closing_reason(), len(world.upstreams)) == (0x8E, 2)


def test_a_qos_2_command_that_is_resent_runs_once():
    world = World()
    for dup in (False, True):
        client = world.client("c", persistent=True)
        client.send(p.Publish("!RESERVE/x{old}", qos=2, dup=dup, packet_id=1))
        world.client().publish("!RESERVE/x{new}") if not dup else client.send(p.Pubrel(1))
    assert client.take() == [p.Pubrec(1), p.Pubcomp(1)]
    assert world.policy.reservations.get("x").purposes.allowed == ("new",)


def test_a_refused_filter_never_reaches_the_broker():
    _, client, broker = scripted(mode="hybrid")
    client.send(
        p.Publish("!RESERVE/no{billing}"), p.Subscribe(1, [(name, p.Options()) for name in ("a", "no", "b")])
    )
    assert [packet.requests[0][0] for packet in broker.take()] == ["a", "b"]


def test_a_subscription_is_recorded_before_it_is_forwarded_and_removed_at_unsuback():
    _, client, broker = scripted()
    client.send(p.Subscribe(1, [("x", p.Options())]))
    [request] = broker.take()
    identifiers = request.properties["subscription_identifiers"]
    broker.deliver(p.Publish("x", b"before SUBACK"), 0, False, False, 0, identifiers)
    broker.reply(p.Suback(request.packet_id, [0]))
    client.send(p.Unsubscribe(2, ["x"]))
    broker.deliver(p.Publish("x", b"before UNSUBACK"), 0, False, False, 0, identifiers)
    broker.reply(p.Unsuback(broker.take()[0].packet_id, [0]))
    broker.deliver(p.Publish("x", b"after"), 0, False, False, 0, identifiers)
    early, late = p.Publish("x", b"before SUBACK"), p.Publish("x", b"before UNSUBACK")
    assert client.take() == [early, p.Suback(1, [0]), late, p.Unsuback(2, [0])]


def test_a_replacement_that_the_broker_refuses_is_undone():
    _, client, broker = scripted()
    client.send(p.Publish("!RESERVE/x{billing}"))
    identifiers = subscribe(client, broker, "!AP/x{marketing}")
    subscribe(client, broker, "!AP/x{billing}", reason=0x87)
    broker.deliver(p.Publish("x"), 0, False, False, 0, identifiers)
    assert [packet.reasons for packet in client.take()] == [[1], [0x87]]


def test_a_copy_that_names_no_subscription_is_judged_by_all_that_match():
    _, client, broker = scripted()
    client.send(p.Publish("!RESERVE/HASH{billing}"))
    subscribe(client, broker, "!AP/a/#{billing}")
    subscribe(client, broker, "!AP/#{marketing}")
    client.take()
    for topic in ("a/1", "b/1"):
        broker.deliver(p.Publish(topic), 0, False, False, 0, ())
    assert client.take() == [p.Publish("a/1")]


def test_an_error_in_the_decision_holds_the_message_unacknowledged():
    world, client, broker = scripted()
    identifiers = subscribe(client, broker, "x")
    client.take()
    broker.deliver(p.Publish("x", stamp="not a stamp"), 1, False, False, 7, identifiers)
    assert (client.take(), broker.take(), world.incidents) == ([], [], ["internal error"])


def test_a_refused_qos_2_resend_frees_its_id_at_the_broker():
    _, client, broker = scripted()
    client.send(p.Publish("$refused", qos=2, dup=True, packet_id=4))
    assert broker.take() == [p.Pubrel(4)]
    broker.reply(p.Pubcomp(4))
    assert [type(packet) for packet in client.take()] == [p.Pubrec]


def test_publishes_wait_for_the_broker_s_window_and_then_the_socket_is_not_read():
    _, client, broker = scripted(4, offers={"receive_maximum": 1})
    client.send(*(p.Publish("x", b"." * MAX_BACKLOG, 1, packet_id=number) for number in (1, 2)))
    assert (len(broker.take()), client.reading) == (1, False)
    broker.reply(p.Puback(1))
    assert (len(broker.take()), client.reading) == (1, True)


def test_a_client_that_sends_but_never_reads_is_no_longer_read():
    _, client, broker = scripted()
    client.gate.set_congested(True)
    client.send(*[p.Publish("$" + "x" * 100, qos=1, packet_id=1)] * 3000)
    assert (broker.paused, client.reading) == (True, False)
    client.gate.set_congested(False)
    assert (broker.paused, client.reading) == (False, True)


def test_the_reader_s_window_is_kept_for_resends_too():
    world = World()
    first = world.reader("x", client_id="c", persistent=True)
    for text in "abc":
        world.client().publish("x", text)
    assert texts(first.take()) == ["a", "b", "c"]
    second = world.client("c", persistent=True, properties={"receive_maximum": 2})
    resent = second.take()
    second.send(p.Puback(resent[0].packet_id))
    assert (texts(resent), texts(second.take())) == (["a", "b"], ["c"])


@pytest.mark.parametrize(("leave", "inherited"), [("drop", {"0", "2"}), ("unsubscribe", {"2"})])
def test_what_a_member_leaves_behind_goes_to_the_rest_of_its_group(leave, inherited):
    world = World()
    leaver, stayer = (world.reader("$share/g/x", properties={"receive_maximum": 1}) for _ in range(2))
    stayer_s_own = {"1", "3"}
    for text in "0123":
        world.client().publish("x", text)
    leaver.drop() if leave == "drop" else leaver.unsubscribe("$share/g/x")
    assert {stayer.message().payload.decode() for _ in inherited | stayer_s_own} == inherited | stayer_s_own


def test_thousands_of_withheld_messages_leave_no_deep_stack():
    world = World()
    session = {"client_id": "c", "persistent": True, "properties": {"receive_maximum": 1}}
    world.reader("#", qos=2, **session).disconnect()
    publisher = world.client()
    for _ in range(3000):
        publisher.publish("!AIP/x{billing}", qos=2)
    publisher.publish("x", "permitted")
    assert texts(world.client(**session).take()) == ["permitted"]


def test_a_message_in_flight_at_unsubscribe_is_still_resent():
    world = World()
    reader = world.reader("x", client_id="c", persistent=True)
    world.client().publish("x", "unacknowledged")
    reader.unsubscribe("x")
    assert texts(world.client("c", persistent=True).take()) == ["unacknowledged"]


def test_a_group_s_only_member_keeps_its_queue_when_its_purpose_changes():
    world = World()
    member = world.reader("$share/g/!AP/x{a}", properties={"receive_maximum": 1})
    for text in "012":
        world.client().publish("x", text)
    member.subscribe("$share/g/!AP/x{b}")
    assert texts(member.message() for _ in range(3)) == ["0", "1", "2"]


def test_a_client_that_leaves_with_its_window_full_leaves_at_once_and_no_will():
    world = World(limits={"receive_maximum": 1})
    reader, client = world.reader("#", qos=0), world.client(version=4, will=p.Publish("will"))
    client.send(*(p.Publish(f"t{n}", qos=2, packet_id=n) for n in (1, 2, 3)), p.Disconnect())
    client.drop()
    assert (client.closed, [message.topic for message in reader.take()]) == (True, ["t1"])


def test_tiny_packets_count_for_the_memory_that_they_take():
    world, client, _ = scripted()
    world.store.slow = True
    client.send(p.Publish("!RESERVE/x{p}"), *[p.Pingreq()] * 1000)
    assert not client.reading


def test_what_the_broker_does_not_offer_is_not_asked_of_it():
    lacking = ["wildcards_available", "shared_subscriptions_available", "subscription_identifiers_available"]
    _, client, broker = scripted(offers=dict.fromkeys(lacking, 0))
    requests = [(name, p.Options()) for name in ("a/#", "$share/g/a", "a")]
    client.send(p.Subscribe(1, requests, {"subscription_identifiers": [5]}))
    [request] = broker.take()
    assert (request.requests, request.properties) == (requests[2:], {})
    broker.reply(p.Suback(request.packet_id, [0]))
    broker.deliver(p.Publish("a"), 0, False, False, 0, ())
    suback, message = client.take()
    assert (suback.reasons, message.properties) == ([0xA2, 0x9E, 0], {"subscription_identifiers": [5]})


def test_a_shared_member_leaves_its_group_before_it_takes_another_purpose():
    world = World()
    world.client().publish("!RESERVE/x{billing}")
    changing = world.reader("$share/g/!AP/x{billing}", persistent=True)
    steady = world.reader("$share/g/!AP/x{billing}")
    world.journal.slow = True
    changing.send(p.Subscribe(9, [("$share/g/!AP/x{marketing}", p.Options(1))]))
    world.client().send(*[p.Publish("x", b"m")] * 4)
    assert texts(steady.take()) == ["m"] * 4


@pytest.mark.patches_hot_code
def test_a_qos_2_burst_that_can_never_be_released_ends_the_connection(monkeypatch):
    monkeypatch.setattr("veilmq.gate.gate.MAX_BACKLOG_BEFORE_PUBREL", 10_000)
    world = World(limits={"receive_maximum": 2})
    client = world.client(version=4, keep_alive=0)
    client.send(*[p.Publish("x", bytes(1000), 2, packet_id=number) for number in range(1, 20)])
    assert client.closed
    assert world.incidents == ["connection closed"]


def test_likely_slips_are_refused_and_not_left_silent():
    client = World().client()
    assert client.subscribe("!AIP/x{a}", "!AP/x{a/*}") == [0x8F, 0x83]
    assert client.subscribe("x", properties={"user_properties": [("purposes", "a")]}) == [0x8F]


def test_newcomers_are_admitted_a_few_in_each_turn():
    world = World()
    peers = [world.peer() for _ in range(CONNECTS_PER_TURN + 1)]
    for number, peer in enumerate(peers):
        peer.gate.receive(encode(p.Connect(str(number)), Version.V5))
    assert len(world.broker.sessions.by_id) == CONNECTS_PER_TURN
    assert peers[-1].take()[0].reason == 0
