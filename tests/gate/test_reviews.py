"""A change that touches many connections reviews a few in each turn, and still holds for the next message."""

import pytest

from tests.support.raw import texts
from tests.support.world import World
from veilmq.gate.connections import REVIEWS_PER_TURN
from veilmq.mqtt import packets as p
from veilmq.mqtt.codes import Reason, Version
from veilmq.mqtt.encode import encode
from veilmq.policy.access.accounts import Account, Status
from veilmq.policy.access.directory import PutAccounts, RemoveAccount
from veilmq.policy.access.rights import Rights
from veilmq.policy.changes import Clear

ALL = Rights(publish=("#",), subscribe=("#",))
CROWD = 2 * REVIEWS_PER_TURN + 1


class Fleet(World):
    """Many connections of one user. No turn of the loop passes unless the test says so."""

    def __init__(self):
        super().__init__()
        self.change(PutAccounts((Account("car", rights=ALL), Account("office", rights=ALL))))
        self.office = self.log_in("office", "office")
        self.office.subscribe("to-office")
        will = p.Publish("to-office", b"will")
        self.cars = [self.log_in("car", f"car{number}", will=will) for number in range(CROWD)]
        self.last = self.cars[-1]
        self.last.subscribe("to-car")

    def log_in(self, user, client_id, **options):
        peer = self.peer()
        peer.certified_name = user
        assert peer.connect(client_id, persistent=True, **options).connack.reason == 0
        return peer

    def change(self, change):
        self.store.commit(change, lambda _: None)

    def one_turn(self):
        for timer in [one for one in self.clock.timers if one.due <= self.clock.time]:
            timer.cancel()
            timer.callback()


@pytest.fixture
def fleet():
    return Fleet()


def send(peer, packet):
    peer.gate.receive(encode(packet, Version.V5))


def messages(peer):
    return texts(one for one in peer.take() if isinstance(one, p.Publish))


def test_each_turn_ends_a_bounded_number_of_connections(fleet):
    fleet.change(PutAccounts((Account("car", rights=ALL, status=Status.SUSPENDED),)))
    for expected in 0, REVIEWS_PER_TURN, 2 * REVIEWS_PER_TURN, CROWD:
        assert sum(car.closed for car in fleet.cars) == expected
        fleet.one_turn()


def test_a_right_that_was_taken_away_is_gone_before_the_review(fleet):
    fleet.change(PutAccounts((Account("car"),)))
    send(fleet.office, p.Publish("to-car", b"secret"))
    send(fleet.cars[-2], p.Publish("to-office", b"forbidden"))
    send(fleet.cars[-3], p.Disconnect(Reason.DISCONNECT_WITH_WILL))
    fleet.cars[-4].drop()
    send(fleet.cars[-5], p.Subscribe(9, [("to-car", p.Options())]))
    assert messages(fleet.last) == messages(fleet.office) == []
    assert fleet.cars[-5].expect(p.Suback).reasons == [Reason.NOT_AUTHORIZED]


def test_a_connection_that_is_about_to_end_loses_nothing_from_its_queue(fleet):
    fleet.change(PutAccounts((Account("car", rights=ALL, status=Status.SUSPENDED),)))
    send(fleet.office, p.Publish("to-car", b"while suspended"))
    fleet.change(PutAccounts((Account("car", rights=ALL),)))
    send(fleet.office, p.Publish("to-car", b"kept", 1, packet_id=1))
    assert messages(fleet.last) == []
    assert fleet.last.closed
    assert messages(fleet.log_in("car", f"car{CROWD - 1}")) == ["kept"]


def test_a_user_who_is_removed_and_added_again_inherits_nothing(fleet):
    fleet.change(RemoveAccount("car"))
    fleet.change(PutAccounts((Account("car", rights=ALL),)))
    fleet.clock.advance()
    assert all(car.closed for car in fleet.cars)
    assert [one.owner for one in fleet.services.sessions] == ["office"]


def test_clear_holds_at_once_and_reaches_the_broker_later(fleet):
    fleet.change(Clear())
    at_the_broker = fleet.broker.sessions.by_id[f"car{CROWD - 1}"].subscriptions
    send(fleet.office, p.Publish("to-car", b"late"))
    assert at_the_broker
    assert messages(fleet.last) == []
    assert not at_the_broker
