"""Clients retry all through a broker's outage, so a failed connection that left a cycle would leak fast."""

from contextlib import closing

import pytest

from tests.support.garbage import leaving_no_cycles
from tests.support.mosquitto import Mosquitto
from tests.support.raw import Raw
from veilmq.mqtt import packets as p
from veilmq.mqtt.codes import FAILURE

ROUNDS = 4


@pytest.mark.parametrize("will", [None, p.Publish("gone", b"x", 1)], ids=["plain", "with a will"])
@pytest.mark.parametrize("broker", ["down", "refusing"])
def test_a_connection_that_the_broker_did_not_take_leaves_no_cycle(serve, cleanup, tmp_path, broker, will):
    behind = Mosquitto(tmp_path / "mosquitto", anonymous=False)
    gateway = serve(upstream=(behind if broker == "down" else cleanup.enter_context(behind)).url)
    with leaving_no_cycles(ROUNDS):
        for number in range(ROUNDS):
            with closing(Raw(gateway.port)) as client:
                client.send(p.Connect(f"client{number}", will=will))
                assert client.expect(p.Connack).reason >= FAILURE


def test_a_connection_whose_broker_went_away_leaves_no_cycle(serve, tmp_path):
    broker = Mosquitto(tmp_path / "mosquitto")
    gateway = serve(upstream=broker.url)
    with leaving_no_cycles(ROUNDS):
        with broker:
            clients = [Raw(gateway.port).connect(f"client{number}") for number in range(ROUNDS)]
        for client in clients:
            client.closing_reason()
            client.close()
