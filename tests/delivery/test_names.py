"""The topics, filters and names that no client may use."""

from contextlib import closing

import pytest

from tests.support.mosquitto import Mosquitto
from tests.support.raw import Raw
from veilmq.mqtt import packets as p

CHARACTERS = "\x01\t\n\x1f ~\x7f\x85\x9f\xa0\u200b\ufdd0\ufeff\uffff\U0001fffe\U0010ffff"
BRIDGE_STATE = "$SYS/broker/connection/edge/state"


def closes(port, version, name):
    """Says for each place of the name whether the server ends the connection."""
    plain = p.Connect("c", version)
    attempts = [
        [p.Connect(name, version)],
        [p.Connect("c", version, username=name)],
        [p.Connect("c", version, will=p.Publish(name, b"m"))],
        [plain, p.Publish(name)],
        [plain, p.Subscribe(1, [(name, p.Options())])],
        [plain, p.Unsubscribe(1, [name])],
    ]
    outcomes = []
    for packets in attempts:
        with closing(Raw(port, version)) as client:
            client.send(*packets, p.Pingreq())
            while (packet := client.receive()) and not isinstance(packet, p.Pingresp):
                pass
            outcomes.append(packet is None)
    return outcomes


@pytest.mark.parametrize("deployment", ["embedded"])
def test_the_same_characters_close_the_connection_as_in_mosquitto(gateway, tmp_path, version):
    with Mosquitto(tmp_path / "reference") as mosquitto:
        expected = {one: closes(mosquitto.port, p.Version(version), f"a{one}") for one in CHARACTERS}
    assert (expected["\n"], expected["\xa0"]) == ([True] * 6, [False] * 6)
    assert {one: closes(gateway.port, p.Version(version), f"a{one}") for one in CHARACTERS} == expected


@pytest.mark.parametrize("rights", [{}, {"publish": ["#", "$SYS/#"], "subscribe": ["#", "$SYS/#"]}])
def test_no_right_lets_a_client_speak_for_the_broker(serve, rights):
    gateway = serve(anonymous=rights)
    reader, client = gateway.reader(BRIDGE_STATE, "$SYS/forged/#"), gateway.client()
    for topic in ("$share/g/x", "$SYS", "$SYS/forged", "!AIP/$SYS/forged{a}", f"{BRIDGE_STATE}/x"):
        assert client.publish(topic, "forged").reason == 0x87
        leaving = gateway.client(will=p.Publish(topic, b"forged"))
        leaving.send(p.Disconnect(0x04))
        leaving.closing_reason()
    client.publish(BRIDGE_STATE, "1")
    assert gateway.received(reader) == ["1"]
