"""Against a real RabbitMQ. Sessions and retained messages outlive a test, so each has names of its own."""

import json
from contextlib import closing, contextmanager

import pytest

from tests.support.fleet import Fleet
from tests.support.process import veilmq
from tests.support.raw import MARKER, Raw, texts
from tests.support.waiting import absent
from tests.support.ward import Ward
from tools.cluster.processes import Missing
from tools.cluster.rabbitmq import POLICIES, RabbitMq
from veilmq.mqtt import packets as p
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.topics import contains

pytestmark = [pytest.mark.cluster, pytest.mark.xdist_group("rabbitmq")]

FULL = {"^mqtt-subscription-full": {"max-length": 1, "overflow": "reject-publish"}}
ODD_TOPICS = ["a.b", "a/b", "a/*", "a*b", "*", ".", "a%2Eb", "100%", "/", "/a", "a/", "a//b", "a", "é." * 900]


@contextmanager
def running(folder, **options):
    try:
        broker = RabbitMq(folder, nodes=1, **options)
    except Missing as missing:
        absent(str(missing))
    with broker:
        yield broker


@pytest.fixture(scope="module")
def rabbitmq(tmp_path_factory):
    with running(tmp_path_factory.mktemp("rabbitmq"), policies=POLICIES | FULL) as broker:
        yield broker


@pytest.fixture
def upstream(rabbitmq):
    return rabbitmq.url


@pytest.fixture
def direct(rabbitmq, cleanup):
    login = {"username": rabbitmq.username, "password": rabbitmq.password.encode()}
    return lambda *name, **options: cleanup.enter_context(closing(Raw(rabbitmq.ports[0]))).connect(
        *name, **login, **options
    )


def messages(gateway, *readers):
    """As the gateway's own `messages`, whose marker goes at QoS 2."""
    gateway.publish(MARKER)
    return [reader.until_marker() for reader in readers]


def topics(gateway, *readers):
    return [[message.topic for message in got] for got in messages(gateway, *readers)]


def findings(url):
    done = veilmq("doctor", "--json", "--upstream", url)
    assert done.returncode == 0, done.stdout
    return {one["check"]: one["detail"] for one in json.loads(done.stdout) if one["status"] != "ok"}


def test_the_broker_itself_turns_a_dot_into_a_slash(direct):
    client = direct()
    client.subscribe("fleet/a/#")
    client.publish("fleet/a.b/loc")
    assert client.message().topic == "fleet/a/b/loc"


def test_a_dotted_name_is_never_judged_as_another_s_data(gateway):
    """I11."""
    gateway.reserve("fleet/a/#", "billing")
    gateway.reserve("fleet/a.b/#", "billing|billing/debt")
    of_a, of_a_b = gateway.reader("!AP/fleet/a/#{billing}"), gateway.reader("!AP/fleet/a.b/#{billing}")
    collector = gateway.reader("!AP/fleet/#{billing/debt}")
    gateway.publish("fleet/a.b/loc")
    gateway.publish("fleet/a/b/loc")
    assert topics(gateway, of_a, of_a_b, collector) == [
        ["fleet/a/b/loc"],
        ["fleet/a.b/loc"],
        ["fleet/a/b/loc"],
    ]


def test_each_filter_gets_just_what_mqtt_says(gateway):
    filters = [*ODD_TOPICS, "#", "+", "+/+", "a/#", "a/+", "/#", "a/+/b", "*/#"]
    readers = [gateway.reader(one) for one in filters]
    for topic in ODD_TOPICS:
        gateway.publish(topic)
    expected = [[topic for topic in ODD_TOPICS if contains(one, topic)] for one in filters]
    assert topics(gateway, *readers) == expected


def test_a_dollar_topic_is_not_matched_by_a_leading_wildcard(serve):
    gateway = serve(anonymous={"publish": ["#", "$x/#"], "subscribe": ["#", "$x/#"]})
    readers = gateway.reader("#"), gateway.reader("+/y"), gateway.reader("$x/#")
    gateway.publish("$x/y")
    assert topics(gateway, *readers) == [[], [], ["$x/y"]]


@pytest.mark.parametrize("way", ["live", "queued", "retained", "will"])
def test_the_stamp_topic_and_properties_survive(serve, way):
    gateway, topic = serve(require_stamp=True), f"survive/{way}.*"
    properties = {"response_topic": "re.ply", "user_properties": [("k", "1"), ("k", "2")]}
    if way == "retained":
        gateway.publish(topic, "m", retain=True, **properties)
    elif way == "will":  # It is the gateway's first connection.
        device = gateway.client(will=p.Publish(topic, b"m", 1, properties=properties))
    reader = gateway.client(way, persistent=way == "queued")
    reader.subscribe(topic, properties={"subscription_identifiers": [9]})
    if way == "queued":
        reader.disconnect()
        gateway.publish(topic, "m", **properties)
        reader = gateway.client(way, persistent=True)
    elif way == "live":
        gateway.publish(topic, "m", **properties)
    elif way == "will":
        device.close()
    message = reader.message()
    assert (message.topic, message.properties) == (topic, properties | {"subscription_identifiers": [9]})
    gateway.publish(topic, retain=True)


def test_a_delayed_will_keeps_its_stamp_and_topic(serve):
    gateway = serve(require_stamp=True)
    reader = gateway.reader("late/#")
    will = p.Publish("late/a.b", b"m", 1, properties={"will_delay": 1})
    gateway.client("late", persistent=True, will=will).close()
    assert reader.message().topic == "late/a.b"


def test_a_will_after_a_handover_arrives_once_under_its_dotted_topic(gateway):
    ward = Ward(gateway).with_purposes()
    ward.bind("annika")
    staff = ward.reader_for("care")
    sensors = [ward.device("beds/7/a.b", str(qos), qos, version=4) for qos in (0, 1, 2)]
    ward.admin.erase("annika")
    ward.bind("bob")
    for qos, sensor in enumerate(sensors):
        sensor.close()
        message = staff.message()
        assert (message.topic, texts([message])) == ("beds/7/a.b", [str(qos)])
    assert messages(gateway, staff) == [[]]


def test_a_dotted_filter_can_be_left_in_a_resumed_session(gateway, direct):
    gateway.reader("left/a.b", client_id="leaver", persistent=True).disconnect()
    assert gateway.client("leaver", persistent=True).unsubscribe("left/a.b") == [0]
    assert direct().publish("left/a%2Eb").reason == Reason.NO_MATCHING_SUBSCRIBERS


def test_with_escaping_off_what_would_be_changed_is_refused(serve):
    gateway = serve(upstream_escaping=False)
    readers = gateway.reader("#"), gateway.reader("a.b", "a/*", "a%2Eb")
    client = gateway.client()
    assert [client.publish(topic).reason for topic in ("a.b", "a/*", "a/b")] == [0x90, 0x90, 0]
    assert gateway.socket().connect(will=p.Publish("a.b")).connack.reason == 0x90
    assert topics(gateway, *readers) == [["a/b"], []]


def test_an_older_client_s_qos_2_is_lowered_in_its_will_too(gateway):
    reader = gateway.reader("lowered", version=4, qos=2)
    client = gateway.client(version=4, will=p.Publish("lowered", b"gone", 2))
    client.publish("lowered", "here", qos=2)
    client.close()
    assert texts([reader.message(), reader.message()]) == ["here", "gone"]


def test_a_message_that_a_queue_refuses_is_not_acknowledged(gateway):
    gateway.reader("full", client_id="full", persistent=True).disconnect()
    newer, older = gateway.client(), gateway.client(version=4)
    assert any(newer.publish("full").reason >= 0x80 for _ in range(100))
    older.send(p.Publish("full", b"m", 1, packet_id=1))
    assert older.receive() is None
    gateway.client("full")  # Its queue would refuse the other tests' markers.


def test_a_session_that_only_the_broker_has_starts_clean(gateway, direct):
    earlier = direct("orphan", persistent=True)
    earlier.subscribe("orphan")
    earlier.disconnect()
    assert not gateway.client("orphan", persistent=True).connack.session_present
    assert direct().publish("orphan").reason == Reason.NO_MATCHING_SUBSCRIBERS


def test_an_erasure_clears_a_dotted_retained_topic_that_it_can_name(serve, direct):
    fleet = Fleet(serve())
    fleet.api("PUT", "subjects/templates", {"template": "home/{subject}/state"})
    fleet.publish("home/a.b/state", "m", retain=True)
    assert fleet.admin.erase("a.b")["messages"] == 1
    spy = direct()
    spy.subscribe("home/a%2Eb/state", MARKER)
    spy.publish(MARKER)
    assert spy.until_marker() == []


def test_the_doctor_names_each_difference(rabbitmq, tmp_path, monkeypatch):
    always = {"QoS 2", "shared subscriptions", "retained messages by wildcard", "$ topics", "RabbitMQ"}
    always.add("bridges")
    assert set(findings(rabbitmq.url())) == always
    monkeypatch.setenv("VEILMQ_UPSTREAM_ESCAPING", "false")
    with running(tmp_path, settings=(), policies={}) as stock:
        found = findings(stock.url())
    assert set(found) - always == {"topics with . or *", "lasting sessions", "resends"}
    assert "a.b came back as a/b" in found["topics with . or *"]
