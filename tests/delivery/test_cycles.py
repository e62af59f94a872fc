"""Old objects are frozen, so a connection that left a cycle behind would leak."""

import pytest

from tests.support.garbage import leaving_no_cycles
from tests.support.raw import Raw
from veilmq.mqtt import packets as p

ROUNDS = 4


def use(gateway, name, **options):
    client = Raw(gateway.port).connect(name, keep_alive=60, will=p.Publish("gone", b"x"), **options)
    client.subscribe(f"{name}/#", f"$share/group/shared/{name}", qos=2)
    client.publish(f"{name}/first", "1", qos=2)
    client.message()
    client.publish(f"{name}/unacknowledged", "2")
    return client


def leave(gateway, name):
    client = use(gateway, name)
    client.disconnect()
    return client


def drop(gateway, name):
    return use(gateway, name, persistent=True)


def be_taken_over(gateway, name):
    first = use(gateway, name, persistent=True)
    second = Raw(gateway.port).connect(name)
    first.close()
    return second


def break_the_protocol(gateway, name):
    client = use(gateway, name)
    client.send(b"\x00\x00")
    client.closing_reason()
    return client


@pytest.mark.parametrize("ending", [leave, drop, be_taken_over, break_the_protocol])
def test_a_connection_that_has_ended_leaves_no_cycle(gateway, ending):
    with leaving_no_cycles(ROUNDS):
        for number in range(ROUNDS):
            ending(gateway, f"client{number}").close()
