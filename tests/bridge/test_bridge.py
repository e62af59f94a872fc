"""A bridge is a reader outward and a publisher inward, and loses and repeats nothing that it can help."""

import json
import socket
from contextlib import ExitStack, closing
from itertools import takewhile

import pytest

from tests.bridge.conftest import Cloud, Home, OldBroker, bridge_to
from tests.support.certificates import Authority
from tests.support.gateway import Gateway
from tests.support.mosquitto import Mosquitto, free_port
from tests.support.process import veilmq
from tests.support.raw import MARKER, Raw, texts
from tests.support.waiting import DEADLINE, eventually
from veilmq.errors import SettingsError
from veilmq.mqtt import packets as p

LEVELS = {"5": {5}, "3.1.1 as a bridge": {0x84}, "3.1.1": {4}}


def crossed(home, reader):
    """All that has gone out so far, as this reader at the other broker got it."""
    home.publish(MARKER, qos=1)
    return reader.until_marker()


def came_in(cloud, reader):
    cloud.publish("commands/end", qos=1)
    messages = takewhile(lambda one: one.topic != "commands/end", iter(reader.message, None))
    return [one for one in messages if one.topic != MARKER]


@pytest.mark.parametrize("remote", [False, True], ids=["embedded", "before Mosquitto"])
def test_outward_it_is_a_reader_like_any_other(serve, cloud, cleanup, tmp_path, remote):
    upstream = cleanup.enter_context(Mosquitto(tmp_path / "upstream")).url if remote else None
    home = Home(serve(upstream=upstream, bridges=[bridge_to(cloud.url)]))
    home.admin.grant("ann", "analytics")
    home.admin.add_view("fleet/#", "analytics", drop=["driver"], pseudonymise_levels=[2])
    reader = cloud.reader("#")
    home.when("connected")
    for topic in "fleet/ann/km", "fleet/bob/km", "private/x":
        home.publish(topic, '{"driver":"someone","km":7}')
    home.publish("shared/plain", "as it is", user_properties=[("unit", "km")])
    viewed, plain = crossed(home, reader)
    assert (viewed.topic[:8], json.loads(viewed.payload)) == ("fleet/p-", {"km": 7})
    assert (plain.payload, plain.properties) == (b"as it is", {"user_properties": [("unit", "km")]})
    home.admin.withdraw("ann", "analytics")
    home.publish("fleet/ann/km", '{"km":8}')
    assert crossed(home, reader) == []
    [line] = home.admin.report(subject="ann")
    assert (line["reader"], line["delivered"], line["withheld"]) == ("bridge:cloud", 1, 1)
    assert home.admin.explain("fleet/ann/km", user="bridge:cloud")["code"] == "withdrawn"


def test_inward_it_is_a_publisher_with_its_own_rights(home, cloud):
    site = home(cloud.url, **{"in": ["#"], "out": [], "remote_prefix": "home1/"})
    site.when("connected")
    reader = site.reader("commands/#", "other/#")
    cloud.publish("home1/fleet/bob/km", "before his consent", retain=True)
    cloud.publish("home1/!RESERVE/commands/a{x}", "no command")
    cloud.publish("home2/commands/a", "another home's")
    cloud.publish("home1/commands/a", "open", user_properties=[("arrowheadToken", "x"), ("by", "app")])
    message = reader.message()
    assert (message.topic, message.properties) == ("commands/a", {"user_properties": [("by", "app")]})
    site.admin.grant("bob", "care")
    assert site.received(site.reader_for("care")) == []
    assert (site.bridge["received"], site.bridge["dropped"]) == (2, 0)


@pytest.mark.parametrize("protocol", LEVELS)
def test_a_topic_that_goes_both_ways_never_loops(home, cloud, cleanup, protocol):
    site = home(OldBroker(cleanup, cloud.port, LEVELS[protocol]).url)
    assert site.when("connected")["version"] == protocol.split()[0]
    here, there = site.reader("shared/#", "commands/#"), cloud.reader("shared/#")
    for text in "same", "same":
        site.publish("shared/a", text, retain=True)
    assert texts(crossed(site, there)) == ["same", "same"]
    cloud.publish("shared/b", "same", retain=True)
    assert [one.topic for one in came_in(cloud, here)] == ["shared/a", "shared/a", "shared/b"]
    assert [one.topic for one in crossed(site, there)] == ["shared/b"]
    assert len(cloud.messages(cloud.reader("shared/#"))) == 2
    assert len(site.messages(site.reader("shared/#"))) == (1 if protocol == "3.1.1" else 2)


@pytest.mark.parametrize("protocol", LEVELS)
def test_retained_messages_do_not_come_back_after_a_reconnection(home, cloud, cleanup, protocol):
    cloud.publish("shared/theirs", "old", retain=True)
    site = home(OldBroker(cleanup, cloud.port, LEVELS[protocol]).url)
    site.admin.add_view("shared/ours", "analytics", round={".": 0})
    site.when("connected")
    here = site.reader("!AP/shared/HASH{care}", "commands/#")
    site.publish("shared/ours", "21.38", retain=True)
    crossed(site, cloud.reader())
    assert sorted(texts(came_in(cloud, here))) == ["21.38", "old"]
    cloud.client("veilmq-cloud").disconnect()  # The other broker loses the bridge's session.
    site.when("disconnected")
    cloud.publish("shared/theirs", "new", retain=True)
    site.when("connected")
    crossed(site, cloud.reader())
    assert came_in(cloud, here) == []
    assert sorted(cloud.received(cloud.reader("shared/#"))) == ["21", "new"]


@pytest.mark.parametrize("qos", [1, 2])
def test_the_backlog_outlasts_an_outage_and_a_crash_and_is_judged_when_sent(launch, cloud, tmp_path, qos):
    config = tmp_path / "veilmq.toml"
    table = "\n".join(f"{key} = {json.dumps(value)}" for key, value in bridge_to(cloud.url, qos=qos).items())
    config.write_text(f"[[bridges]]\n{table}")
    cloud.reader("#", client_id="away", persistent=True, qos=2).disconnect()
    cloud.stop()
    first = Home(process := launch("--config", config))
    for name in "ann", "bob":
        first.admin.grant(name, "analytics")
    for number in range(150):
        for name in "ann", "bob":
            first.publish(f"fleet/{name}/km", f"{name} {number}", qos=2)
    assert first.bridge["backlog"] == 300
    assert "connection refused" in veilmq("status", "--data", first.data).stdout
    process.kill()
    second = Home(launch("--config", config))
    second.admin.withdraw("bob", "analytics")
    cloud.start()
    reader = cloud.client("away", persistent=True)
    second.publish(MARKER, qos=2)
    assert texts(reader.until_marker()) == [f"ann {number}" for number in range(150)]
    assert [line["delivered"] for line in second.admin.report(subject="bob")] == [0]


def test_what_comes_in_while_the_gateway_is_off_arrives_later(cloud, cleanup, tmp_path):
    settings = {"data": tmp_path / "data", "bridges": [bridge_to(cloud.url)]}
    with ExitStack() as stack:
        site = Home(Gateway(stack, **settings))
        site.when("connected")
        site.reader("commands/#", client_id="away", persistent=True).disconnect()
    cloud.publish("commands/a", "while off")
    assert Gateway(cleanup, **settings).client("away", persistent=True).message().payload == b"while off"


def test_a_wider_filter_in_the_settings_keeps_the_backlog(cloud, cleanup, tmp_path):
    nowhere, data = f"mqtt://127.0.0.1:{free_port()}", tmp_path / "data"
    with ExitStack() as stack:
        site = Gateway(stack, data=data, bridges=[bridge_to(nowhere, out=["shared/a", "private/#"])])
        for topic in "shared/a", "private/a":
            site.publish(topic, topic)
    reader = cloud.reader("#")
    assert texts(crossed(Gateway(cleanup, data=data, bridges=[bridge_to(cloud.url)]), reader)) == ["shared/a"]


def test_it_logs_in_over_tls(home, cleanup, tmp_path):
    authority, port = Authority(tmp_path / "ca"), free_port()
    (cert, key), (own_cert, own_key) = authority.issue("127.0.0.1"), authority.issue("home1")
    lines = f"listener {port} 127.0.0.1", f"certfile {cert}", f"keyfile {key}", f"cafile {authority.ca_file}"
    cloud = Cloud(cleanup, tmp_path / "cloud", *lines, "require_certificate true").start()
    url, reader = f"mqtts://127.0.0.1:{port}", cloud.reader("home1/#")
    stranger = home(url)
    assert "set ca_file" in eventually(lambda: stranger.bridge["problem"])
    files = {"ca_file": authority.ca_file, "cert_file": own_cert, "key_file": own_key}
    site = home(url, out=["fleet/#"], local_prefix="fleet/", remote_prefix="home1/", **files, **{"in": []})
    site.publish("fleet/ann/km", "7")
    assert reader.message().topic == "home1/ann/km"


@pytest.fixture
def scripted(cleanup):
    """A broker whose part the test plays. Gives its url, and a way to accept the bridge's next connection."""
    listener = cleanup.enter_context(closing(socket.create_server(("127.0.0.1", 0))))
    listener.settimeout(DEADLINE)

    def accept(**properties):
        connection, _ = listener.accept()
        connection.settimeout(DEADLINE)
        peer = cleanup.enter_context(closing(Raw(0, sock=connection)))
        peer.expect(p.Connect)
        peer.send(p.Connack(0, False, properties))
        return peer

    return f"mqtt://127.0.0.1:{listener.getsockname()[1]}", accept


def test_it_keeps_to_the_other_brokers_limits(home, scripted):
    url, accept = scripted
    site = home(url, qos=2, **{"in": []})
    peer = accept(maximum_qos=1, retain_available=0, maximum_packet_size=100, receive_maximum=1)
    site.when("connected")
    for text in "a", "x" * 200, "b", "c":
        site.publish("shared/a", text, qos=2, retain=True)
    for text, reason in (b"a", 0), (b"b", 0x87), (b"c", 0x97):
        message = peer.expect(p.Publish)
        assert (message.payload, message.qos, message.retain) == (text, 1, False)
        peer.send(p.Puback(message.packet_id, reason))
    assert accept().expect(p.Publish).payload == b"c"
    assert site.bridge["dropped"] == 2


def test_a_suspended_bridge_carries_nothing_and_the_metrics_say_so(home, cloud):
    site = home(cloud.url)
    site.when("connected")
    site.set_status("bridge:cloud", "suspended")
    assert "is suspended" in site.when("disconnected")["problem"]
    assert site.api("GET", "status")["open"]
    assert "the bridge cloud" in site.api("GET", "status")["problems"][0]
    assert 'veilmq_bridge_connected{bridge="cloud"} 0.0' in site.metrics()


def test_a_bridge_to_the_gateways_own_upstream_is_refused(serve, cloud):
    with pytest.raises(SettingsError, match="would loop"):
        serve(upstream=cloud.url, bridges=[bridge_to(cloud.url.replace("127.0.0.1", "localhost"))])


def test_after_an_outage_retained_messages_catch_up_and_undo_nothing_newer(cloud, cleanup, tmp_path):
    settings = {"data": tmp_path / "data", "bridges": [bridge_to(cloud.url)]}
    with ExitStack() as stack:
        site = Home(Gateway(stack, **settings))
        site.when("connected")
        site.publish("shared/a", "old", retain=True)
        crossed(site, cloud.reader())
    for topic in "shared/a", "commands/door":
        cloud.publish(topic, "new", qos=0, retain=True)
    site = Home(Gateway(cleanup, **settings))
    site.when("connected")
    crossed(site, cloud.reader())
    assert cloud.received(cloud.reader("shared/#")) == ["new"]
    assert site.reader("commands/#").message().payload == b"new"


def test_a_message_that_makes_the_other_broker_hang_up_is_dropped_alone(home, cleanup, tmp_path, monkeypatch):
    monkeypatch.setattr("veilmq.bridge.bridge.LONGEST_PAUSE", 0.05)
    cloud = Cloud(cleanup, tmp_path / "cloud", "max_packet_size 2000").start()
    reader, site = cloud.reader("shared/#"), home(cloud.url, version="3.1.1")
    for text in "before", "x" * 3000, "after":
        site.publish("shared/a", text)
    assert set(texts(crossed(site, reader))) == {"before", "after"}
    assert (site.bridge["dropped"], "hangs up on it" in site.bridge["problem"]) == (1, True)


def test_a_backlog_at_qos_2_keeps_to_the_window_of_mqtt_3(home, cloud):
    cloud.reader("shared/#", client_id="away", persistent=True, qos=2).disconnect()
    cloud.stop()
    site = home(cloud.url, version="3.1.1", qos=2)
    for number in range(60):
        site.publish("shared/a", str(number), qos=2)
    reader = cloud.start().client("away", persistent=True)
    site.publish(MARKER, qos=2)  # MQTT keeps the order only within one QoS.
    assert texts(reader.until_marker()) == list(map(str, range(60)))


def test_a_prefix_opens_no_way_to_the_other_brokers_own_topics(home, cloud):
    site = home(cloud.url, out=["site/#"], local_prefix="site/", **{"in": []})
    reader = cloud.reader("#", "$x/#")
    for topic in "site/$x/a", "site/!RESERVE/a{b}", "site/marker":
        site.publish(topic)
    assert (reader.until_marker(), site.bridge["dropped"]) == ([], 2)


def test_the_window_holds_though_mosquitto_exceeds_it(serve, cleanup, tmp_path, scripted):
    upstream = Cloud(cleanup, tmp_path / "upstream", "max_inflight_messages 65534").start()
    url, accept = scripted
    site = Home(serve(upstream=upstream.url, bridges=[bridge_to(url, **{"in": []})]))
    upstream.stop()
    upstream.start()
    for number in range(10):
        site.publish("shared/a", str(number))
    peer = accept(receive_maximum=2)
    first, _ = peer.expect(p.Publish), peer.expect(p.Publish)
    assert site.when("connected")["sent"] == 2
    peer.send(p.Puback(first.packet_id))
    assert peer.expect(p.Publish).payload == b"2"
