"""Purposes that a property in another spelling, or a user's default, gives."""

import pytest

from tests.support.process import veilmq
from tests.support.site import Site
from veilmq.mqtt import packets as p


def readers_of(gateway):
    return [gateway.reader(topic) for topic in ("!AP/x{billing}", "!AP/x{ads}", "x")]


@pytest.mark.parametrize("name", ["purpose", "Purposes", "PURPOSE"])
def test_the_property_narrows_a_message_and_a_will_in_any_spelling(gateway, name):
    readers, properties = readers_of(gateway), {"user_properties": [(name, "billing, research")]}
    gateway.publish("x", "message", **properties)
    assert gateway.received(*readers) == [["message"], [], []]
    gateway.client(will=p.Publish("x", b"will", 1, properties=properties)).close()
    assert readers[0].message().payload == b"will"
    assert gateway.received(*readers) == [[], [], []]


@pytest.mark.parametrize("text", ["", "sensor #4", "{}"])
def test_other_text_in_the_property_is_for_nobody_and_closes_no_connection(gateway, text):
    readers, properties = readers_of(gateway), {"user_properties": [("purpose", text)]}
    device = gateway.client(will=p.Publish("x", b"will", properties=properties))
    device.publish("x", "withheld", qos=0, **properties)
    device.publish("x", "plain")
    assert gateway.received(*readers) == [["plain"]] * 3


def test_another_spelling_never_widens_a_message(gateway):
    readers = readers_of(gateway)
    gateway.publish("x", "m", user_properties=[("purposes", "billing"), ("purpose", "ads, billing")])
    assert gateway.received(*readers) == [["m"], [], []]


def test_the_property_counts_on_subscribe_in_any_letter_case(gateway):
    gateway.reserve("x", "billing")
    reader = gateway.reader()
    assert reader.subscribe("x", properties={"user_properties": [("Purposes", "billing")]}) == [0x8F]
    reader.subscribe("x", properties={"user_properties": [("Purpose", "billing")]})
    gateway.publish("x", "m")
    assert gateway.received(reader) == ["m"]


def test_a_second_purpose_leaves_the_default_and_the_queue_alone(gateway):
    site = Site(gateway)
    site.user("lab", subscribe=["x"], purposes=["billing"])
    site.reserve("x", "billing")
    site.login("lab", client_id="c", persistent=True, reading=["x"]).disconnect()
    site.publish("x", "queued")
    site.user("lab", subscribe=["x"], purposes=["ads", "billing"])
    by_token = site.login("lab", site.token("lab"), reading=["x"])
    site.publish("x", "live")
    returned = site.login("lab", client_id="c", persistent=True)
    assert site.received(returned, by_token) == [["queued", "live"], ["live"]]


def test_the_default_purpose_on_the_command_line(gateway):
    def after(*words):
        result = veilmq("user", *words, "--data", gateway.data)
        return result.stdout.partition("Note:")[0].strip().rpartition("; ")[2] or result.stderr

    assert (
        after("add", "lab", "--no-password", "--purpose", "a,b", "--default-purpose", "b")
        == "default purpose b"
    )
    assert after("edit", "lab", "--purpose", "b,c") == "default purpose b"
    assert '"default_purpose": "b"' in veilmq("audit", "log", "--json", "--data", gateway.data).stdout
    assert "may declare" in after("edit", "lab", "--default-purpose", "a")
    assert after("edit", "lab", "--default-purpose", "") == after("list") == "no default purpose"
