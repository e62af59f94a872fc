"""What a stamp shows at a remote broker, and what becomes of a message with none that fits it."""

import json
from contextlib import closing

import pytest

from tests.support.raw import Raw
from tests.support.site import Site
from tests.support.ward import NOTHING, Ward
from veilmq.mqtt import packets as p
from veilmq.mqtt.properties import user_values


@pytest.fixture(params=["SQLite", pytest.param("PostgreSQL", marks=pytest.mark.slow)])
def store(request):
    return request.getfixturevalue("postgres").new_database if request.param == "PostgreSQL" else lambda: None


@pytest.fixture
def broker(mosquitto):
    return mosquitto()


@pytest.fixture
def ward(serve, broker):
    return Ward(serve(upstream=broker.url)).with_purposes()


@pytest.fixture
def outsider(cleanup, broker):
    """A client of the broker itself."""
    return cleanup.enter_context(closing(Raw(broker.port))).connect()


def test_the_stamp_names_no_subject_and_no_user(ward, outsider):
    ward.bind("ann.smith")
    ward.user("nurse.jones", publish=["beds/#"])
    outsider.subscribe("beds/#")
    wills = [p.Publish("beds/7/state", b"will", 1)] * 2
    first, second = (Site(ward.server).login("nurse.jones", will=will) for will in wills)
    first.publish("beds/7/pulse", "60")
    first.close()
    seen = [outsider.message(), outsider.message()]
    ward.unbind("ann.smith")
    second.close()
    for message in *seen, outsider.message():
        [stamp] = user_values(message.properties, "veilmq")
        assert (json.loads(stamp)["v"], "smith" in stamp, "jones" in stamp) == (2, False, False)


def test_a_stamp_vouches_for_no_other_topic_payload_or_deployment(ward, serve, broker, outsider):
    def publish_copy(topic, payload):
        outsider.publish(topic, payload, retain=True, **genuine.properties)

    elsewhere = Ward(serve(upstream=broker.url))
    ward.admin.grant("bob", "research")
    for each in ward, elsewhere:
        each.bind("ann")
        each.unbind("ann")
        each.bind("bob")
    ward.queue_for("research", "care")
    outsider.subscribe("beds/7/genuine")
    ward.publish("beds/7/genuine", "genuine", retain=True)
    genuine = outsider.message()
    outsider.unsubscribe("beds/7/genuine")
    assert ward.retained("research") == ["genuine"]

    publish_copy("beds/7/moved", "genuine")
    publish_copy("beds/7/genuine", "altered")
    elsewhere.publish("beds/7/foreign", "foreign", retain=True)
    elsewhere.publish("beds/7/narrowed", "narrowed", retain=True, user_properties=[("purposes", "billing")])
    ward.admin.grant("ann", "stats")  # The store's revision is now above the other deployment's.
    assert ward.kept("research") == {"queued": ["genuine"], "retained": []}
    assert ward.retained("care") == ["altered", "foreign", "genuine"]


def test_an_unstamped_message_is_about_every_resident_unless_it_is_live(ward, outsider):
    ward.admin.grant("bob", "research")
    ward.queue_for("research", "care")
    ward.bind("annika")
    outsider.publish("beds/7/old", "old", retain=True)
    ward.unbind("annika")
    ward.bind("bob")
    live = ward.reader_for("research")
    outsider.publish("beds/7/new", "new", retain=True)
    assert (ward.received(live), ward.kept("research")) == (["new"], NOTHING)
    assert ward.retained("care") == ["new", "old"]
    ward.admin.erase("annika")
    assert ward.kept("care") == NOTHING
    outsider.publish("beds/7/new", "newer")
    assert ward.received(live) == ["newer"]
