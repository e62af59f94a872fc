import json
import socket
import subprocess
import threading
from contextlib import closing

import pytest

from tests.discovery.test_survey import CARE_HOME, with_every_rule
from tests.support.certificates import Authority
from tests.support.mosquitto import Mosquitto
from tests.support.raw import Raw
from tests.support.waiting import DEADLINE, program
from veilmq.address import Address
from veilmq.cli.common import call
from veilmq.cli.discover import discover
from veilmq.cli.pub_sub import Target
from veilmq.discovery.listening import Listener, Login
from veilmq.errors import Refused, SettingsError, Unreachable


def test_from_a_closed_gateway_to_a_policy_and_an_erasure(gateway, tmp_path, capsys):
    data, file = gateway.data, tmp_path / "policy.toml"
    for topic, payload in [
        *CARE_HOME,
        ("fleet/zoltan/gps", '{"lat": 52.52437}'),
        ("fleet/xiu/gps", '{"lat": 1}'),
    ]:
        gateway.publish(topic, payload, retain=True)
    gateway.reserve("tele/#", "billing")
    call(data, "PUT", "users", {"name": "staff", "subscribe": ["#"]})
    before = call(data, "GET", "policy")

    discover(duration="1s", suggest=file, as_json=True, target=Target(data=data))
    printed = capsys.readouterr()
    groups = json.loads(printed.out)
    filters = {one["filter"] for one in groups}
    assert {"fleet/+/gps", "zigbee2mqtt/+"} <= filters
    assert "tele/+/SENSOR" not in filters
    assert "rules may hide topics" in printed.err
    assert "52.52" not in printed.out + printed.err + file.read_text()
    assert call(data, "GET", "policy") == before  # The temporary user is gone.
    assert call(data, "GET", "discovery")["groups"] == groups

    assert call(data, "POST", "policy/import", {"toml": file.read_text()})["differences"] == []
    changes = call(data, "POST", "policy/import", {"toml": with_every_rule(file.read_text())})["differences"]
    assert {one["section"] for one in changes} == {
        "templates",
        "subject_fields",
        "purposes",
        "reservations",
        "views",
    }
    with pytest.raises(SettingsError, match="exists"):
        discover(duration="1s", suggest=file, target=Target(data=data))

    for bad, why in ([{"payload": "1"}], "not as"), ([{**groups[0], "filter": "a" * 300_000}], "at most"):
        with pytest.raises(Refused, match=why):
            call(data, "PUT", "discovery", {"source": "broker", "seconds": 1, "groups": bad})
    call(data, "POST", "subjects/erase", {"subject": "zoltan"})
    with pytest.raises(Refused, match="no result"):
        call(data, "GET", "discovery")


@pytest.mark.slow
def test_a_stock_mosquitto_with_tls_and_a_login_gives_more_retained_messages_than_it_queues(tmp_path, capsys):
    authority, passwords = Authority(tmp_path), tmp_path / "passwords"
    cert_file, key_file = authority.issue("127.0.0.1")
    subprocess.run(
        [program("mosquitto_passwd", "mosquitto"), "-c", "-b", passwords, "eve", "secret"], check=True
    )
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    lines = (
        f"password_file {passwords}",
        f"listener {port} 127.0.0.1",
        f"certfile {cert_file}",
        f"keyfile {key_file}",
    )
    with Mosquitto(tmp_path, *lines, stock=True) as broker, closing(Raw(broker.port, 5)) as device:
        device.connect("device")
        for number in range(1500):
            device.publish(f"meters/{number}", "1", qos=1, retain=True)
        url = f"mqtts://eve:secret@127.0.0.1:{port}"
        discover(duration="1s", as_json=True, target=Target(broker=url, ca_file=authority.ca_file))
        assert [(one["filter"], one["topics"]) for one in json.loads(capsys.readouterr().out)] == [
            ("meters/+", 1500)
        ]
        with pytest.raises(Unreachable, match="certificate"):
            discover(duration="1s", target=Target(broker=url))
        with pytest.raises(Refused, match="refused the connection"):
            discover(
                duration="1s", target=Target(broker=url.replace("secret", "x"), ca_file=authority.ca_file)
            )


@pytest.mark.parametrize("refusal", [b"\x20\x02\x00\x01", b""], ids=["answers", "closes"])
def test_it_falls_back_to_3_1_1_and_sends_only_a_subscription(refusal):
    received = []

    def old_broker(server):
        for replies in [refusal], [b"\x20\x02\0\0", b"\x90\x03\0\x01\0" + b"\x30\x04\0\x01a1", b""]:
            with server.accept()[0] as connection:
                for reply in replies:
                    received.append(connection.recv(1000))
                    connection.sendall(reply)

    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(DEADLINE)
        thread = threading.Thread(target=old_broker, args=[server])
        thread.start()
        with closing(Listener(Address("mqtt", *server.getsockname()), Login())) as listener:
            assert next(listener.messages(["#"], None, DEADLINE, lambda: True)).topic == "a"
        thread.join()
    assert [packet[8] for packet in received[:2]] == [5, 4]
    assert [packet[0] >> 4 for packet in received] == [1, 1, 8, 14]
