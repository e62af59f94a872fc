"""A client whose will lies outside its rights connects, and the will is never published."""

import pytest

from tests.support.mosquitto import Mosquitto
from tests.support.site import PASSWORD, Site
from veilmq.mqtt import packets as p

WILL = {"topic": "bob/state", "payload": b"forged", "qos": 1, "retain": True}


def populated(server):
    site = Site(server)
    site.user("ann", publish=["ann/#"])
    site.user("watcher", subscribe=["#"])
    return site


def test_no_way_of_leaving_publishes_it_even_once_the_right_is_granted(gateway, version):
    site = populated(gateway)
    watcher = site.login("watcher", reading=["#"])
    broken, replaced, asking = (
        site.login("ann", client_id=name, version=version, will=p.Publish(**WILL)) for name in "abc"
    )
    site.user("ann", publish=["#"])
    broken.send(b"\xff\x00")
    asking.send(p.Disconnect(0x04))
    site.login("ann", client_id="b").publish("ann/state", "back")
    for client in (broken, replaced, asking):
        client.closing_reason()
    assert site.received(watcher, site.login("watcher", reading=["#"])) == [["back"], []]


@pytest.mark.slow
@pytest.mark.parametrize("deployment", ["embedded", "before Mosquitto"])
def test_a_crash_does_not_publish_it(launch, upstream):
    flags = ("--upstream", url) if (url := upstream()) else ()
    site = populated(server := launch(*flags))
    site.login("ann", will=p.Publish(**WILL))
    site.login("ann", will=p.Publish("ann/state", b"gone", 1, True)).publish("ann/km", "42", retain=True)
    server.kill()
    site = Site(launch(*flags))
    watcher = site.login("watcher", reading=["+/state"])
    assert (watcher.message().payload, site.received(watcher)) == (b"gone", [])


def test_a_default_mosquitto_bridge_connects(gateway, cleanup, tmp_path):
    site = populated(gateway)
    watcher = site.login("watcher", reading=["#"])
    login = "remote_username ann", f"remote_password {PASSWORD}"
    bridge = "connection up", f"address 127.0.0.1:{site.port}", *login, "topic ann/# out 1"
    edge = Site(gateway)
    edge.url = cleanup.enter_context(Mosquitto(tmp_path / "edge", *bridge)).url
    edge.client().publish("ann/km", "42", retain=True)
    assert watcher.message().payload == b"42"
