"""The order, packet ids and acknowledgements of a message that becomes several copies."""

import json
import random

import pytest

from tests.support.world import World
from veilmq.gate.outbound.deliveries import MAX_WAITING, MAX_WAITING_BEFORE_PUBREL
from veilmq.mqtt import packets as p
from veilmq.policy.changes import PutView
from veilmq.policy.history import ViewRule
from veilmq.policy.views.view import View

FILTERS = {"a": "!AP/x/HASH{a}", "b": "!AP/x/PLUS{b}", "c": "!AP/x/y{c}"}
BOTH = [1, 2]
"""The gate's identifiers of the first two subscriptions."""


def add_views(world):
    for purpose in FILTERS:
        world.store.commit(PutView(ViewRule(View("x/#", purpose, keep=(purpose,)))), lambda _: None)


def payload(number):
    return json.dumps(dict.fromkeys(FILTERS, number)).encode()


def contents(packets):
    copies = (packet for packet in packets if isinstance(packet, p.Publish))
    return [f"{key}{number}" for copy in copies for key, number in json.loads(copy.payload).items()]


def with_reader(qos, window=100, purposes="ab"):
    world = World()
    add_views(world)
    reader = connect(world, window)
    for purpose in purposes:
        reader.subscribe(FILTERS[purpose], qos=qos)
    return world, reader, world.client()


def connect(world, window=100):
    return world.client("reader", persistent=True, properties={"receive_maximum": window})


def restart_gateway(world):
    world.services.sessions.stored("reader", "anonymous").reader_state = None


def before_scripted_broker(window=100):
    world = World(scripted=True)
    add_views(world)
    reader = world.peer()
    reader.send(p.Connect("reader", properties={"receive_maximum": window}))
    broker = world.upstreams[0]
    broker.reply(p.Connack())
    for purpose in "ab":
        broker.take()
        reader.send(p.Subscribe(1, [(FILTERS[purpose], p.Options(2))]))
        broker.reply(p.Suback(broker.take()[0].packet_id, [2]))
    reader.take()

    def deliver(number, qos, identifiers=BOTH):
        broker.deliver(p.Publish("x/y", payload(number)), qos, False, False, number, identifiers)

    return reader, broker, deliver


def test_the_broker_is_acknowledged_after_the_last_copy():
    reader, broker, deliver = before_scripted_broker()
    deliver(7, 1)
    first, second = reader.take()
    reader.send(p.Puback(second.packet_id), p.Puback(7), p.Pubcomp(first.packet_id))
    assert broker.take() == []
    reader.send(p.Puback(first.packet_id))
    assert broker.take() == [p.Puback(7)]


def test_the_broker_gets_its_pubrec_once_the_client_holds_no_id():
    reader, broker, deliver = before_scripted_broker()
    deliver(7, 2)
    first, second = (copy.packet_id for copy in reader.take())
    reader.send(p.Pubrec(first, 0x80), p.Pubrec(second))
    assert (reader.take(), broker.take()) == ([p.Pubrel(second)], [])
    reader.send(p.Pubcomp(second))
    broker.reply(p.Pubrel(7))
    assert (reader.take(), broker.take()) == ([], [p.Pubrec(7), p.Pubcomp(7)])


def test_no_two_open_copies_share_a_packet_id():
    reader, broker, deliver = before_scripted_broker()
    deliver(7, 1)
    taken = [copy.packet_id for copy in reader.take()]
    deliver(taken[0], 1, [1])
    deliver(taken[1] + 1, 1, [1])
    deliver(8, 1)
    later = [copy.packet_id for copy in reader.take()]
    assert len({*taken, *later}) == 6
    reader.send(*map(p.Puback, [*taken, later[0]]))
    assert broker.take() == [p.Puback(7), p.Puback(taken[0])]


def test_a_qos_2_message_waits_for_its_id_and_a_withheld_one_does_not_release_it():
    reader, broker, deliver = before_scripted_broker()
    deliver(7, 2)
    first, second = (copy.packet_id for copy in reader.take())
    broker.reply(p.Pubrel(second))
    deliver(first, 2, [1])
    assert (reader.take(), broker.take()) == ([], [p.Pubcomp(second)])
    reader.send(p.Pubrec(first), p.Pubcomp(first))
    assert contents(reader.take()) == [f"a{first}"]


def test_single_copies_count_against_the_window_and_nothing_overtakes():
    reader, _, deliver = before_scripted_broker(window=3)
    deliver(1, 1, [1])
    deliver(2, 1, [1])
    deliver(3, 1)
    deliver(4, 0, [1])
    assert contents(reader.take()) == ["a1", "a2", "a3"]
    reader.send(p.Puback(2))
    assert contents(reader.take()) == ["b3", "a4"]


def test_a_copy_that_waited_is_judged_when_it_goes():
    world, reader, publisher = with_reader(1, window=1)
    publisher.publish("x/y", payload(1))
    [first] = reader.take()
    publisher.publish("!RESERVE/x/HASH{other}")
    reader.send(p.Puback(first.packet_id))
    assert reader.take() == []
    reader.drop()
    assert connect(world).take() == []


def test_a_copy_does_not_go_to_a_full_socket():
    reader, broker, deliver = before_scripted_broker(window=1)
    deliver(1, 1)
    [first] = reader.take()
    reader.gate.set_congested(True)
    reader.send(p.Puback(first.packet_id))
    assert (reader.take(), broker.paused) == ([], True)
    reader.gate.set_congested(False)
    assert (contents(reader.take()), broker.paused) == (["b1"], False)


def test_the_broker_is_paused_while_too_much_waits_unless_it_owes_a_pubrel():
    reader, broker, deliver = before_scripted_broker(window=2)
    deliver(1, 2, [1])
    deliver(2, 1)
    large = p.Publish("unviewed", b" " * MAX_WAITING + b'{"a": 0}')
    broker.deliver(large, 0, False, False, 0, [1])
    assert (contents(reader.take()), broker.paused) == (["a1", "a2"], True)
    reader.send(p.Pubrec(1))
    assert not broker.paused
    most = MAX_WAITING_BEFORE_PUBREL // MAX_WAITING
    for _ in range(most):
        broker.deliver(large, 0, False, False, 0, [1])
    assert reader.world.incidents.count("message dropped") == 1
    broker.reply(p.Pubrel(1))
    assert broker.paused
    reader.send(p.Pubcomp(1))
    assert (contents(reader.take()), broker.paused) == (["b2", *["a0"] * most], False)


@pytest.mark.parametrize("restarted", [False, True])
def test_the_ids_of_withheld_resends_are_released(restarted):
    world, reader, publisher = with_reader(2)
    publisher.publish("x/y", payload(1), qos=2)
    held = {copy.packet_id for copy in reader.take()}
    reader.drop()
    publisher.publish("!RESERVE/x/HASH{other}")
    if restarted:
        restart_gateway(world)
    packets = connect(world).take()
    assert contents(packets) == []
    assert held <= {packet.packet_id for packet in packets}


class Receiver:
    """A client that follows the rules of QoS 2, and takes one packet at a time."""

    def __init__(self):
        self.held, self.got = set(), []

    def answer(self, packet):
        if isinstance(packet, p.Pubrel):
            self.held.discard(packet.packet_id)
            return p.Pubcomp(packet.packet_id)
        if packet.packet_id not in self.held:
            self.got += contents([packet])
        if packet.qos == 1:
            return p.Puback(packet.packet_id)
        self.held.add(packet.packet_id)
        return p.Pubrec(packet.packet_id)


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize("qos", [1, 2])
def test_random_drops_lose_nothing_and_leave_no_id_held(qos, restarts):
    for seed in range(60):
        chance, receiver, window = random.Random(seed), Receiver(), 2
        world, reader, publisher = with_reader(qos, window, "abc")
        topics = [chance.choice(["x/y", "x/z", "x/y/z"]) for _ in range(8)]
        for number, topic in enumerate(topics):
            publisher.publish(topic, payload(number), qos=qos)
        inbound, outbound, open_ids = [], [], set()
        while True:
            for packet in reader.take():
                inbound.append(packet)
                if isinstance(packet, p.Publish):
                    assert packet.packet_id not in open_ids, seed
                    open_ids.add(packet.packet_id)
                    assert len(open_ids) <= window, seed
            if not inbound and not outbound:
                break
            if chance.random() < 0.04:
                reader.drop()
                if restarts and chance.random() < 0.5:
                    restart_gateway(world)
                window = chance.choice([1, 2, 5, 100])
                reader, inbound, outbound, open_ids = connect(world, window), [], [], set()
            elif inbound and (not outbound or chance.random() < 0.5):
                outbound.append(receiver.answer(inbound.pop(0)))
            else:
                if not isinstance(ack := outbound.pop(0), p.Pubrec):
                    open_ids.discard(ack.packet_id)
                reader.send(ack)
        matching = {"x/y": "abc", "x/z": "ab", "x/y/z": "a"}
        wanted = [f"{key}{number}" for number, topic in enumerate(topics) for key in matching[topic]]
        got = receiver.got if qos == 2 and not restarts else list(dict.fromkeys(receiver.got))
        assert sorted(got) == sorted(wanted), seed
        assert [one[1] for one in got] == [one[1] for one in wanted], seed
        assert not receiver.held, seed
        reader.drop()
        assert connect(world).take() == [], seed
