"""The rest of the wire table, and the MQTT 5 properties."""

import pytest

from tests.support.raw import MARKER
from veilmq.mqtt import packets as p


def purpose(name):
    return {"user_properties": [("purpose", name)]}


def test_the_property_form(gateway):
    gateway.reserve("x", "billing,marketing")
    billing, marketing = gateway.reader(), gateway.reader()
    billing.subscribe("x", properties=purpose("billing"))
    marketing.subscribe("x", properties=purpose("marketing"))
    gateway.publish("x", "both")
    gateway.publish("x", "one", user_properties=[("purposes", "billing, research")])
    assert gateway.received(billing, marketing) == [["both", "one"], ["both"]]


def test_a_later_subscription_replaces_the_purpose_and_unsubscribe_takes_either_form(gateway, version):
    gateway.reserve("x/#", "billing")
    reader = gateway.reader("!AP/x/#{billing}", version=version)
    steps = [
        (reader.subscribe, "!AP/x/HASH{marketing}", []),
        (reader.subscribe, "!AP/x/HASH{billing}", ["m"]),
        (reader.subscribe, "x/#", []),
        (reader.subscribe, "!AP/x/#{billing}", ["m"]),
        (reader.unsubscribe, "x/#", []),
        (reader.subscribe, "!AP/x/#{billing}", ["m"]),
        (reader.unsubscribe, "!AP/x/HASH{billing}", []),
    ]
    for step, text, expected in steps:
        step(text)
        gateway.publish("x/1", "m")
        assert gateway.received(reader) == expected, text


def test_overlapping_subscriptions_name_only_the_identifiers_that_were_allowed(gateway):
    gateway.reserve("x/#", "billing")
    reader = gateway.reader()
    for number, text in enumerate(["!AP/x/#{billing}", "!AP/x/+{marketing}", "!AP/x/1{billing/tax}"], 7):
        reader.subscribe(text, properties={"subscription_identifiers": [number]})
    gateway.publish("x/1", "m")
    named = [
        n for message in gateway.messages(reader) for n in message.properties["subscription_identifiers"]
    ]
    assert sorted(named) == [7, 9]


def test_a_group_with_two_allowed_purposes_gets_each_message_once_for_each(gateway):
    gateway.reserve("x", "billing,research")
    members = [gateway.reader(f"!AP/$share/g/x{{{name}}}") for name in ("billing", "billing", "research")]
    for number in range(10):
        gateway.publish("x", str(number))
    assert [len(got) for got in gateway.received(*members)] == [5, 5, 10]


def test_hivepbac_s_client_follows_a_presubscription_with_the_escaped_filter(gateway):
    gateway.reserve("x/#", "billing")
    reader = gateway.reader(client_id="me", version=4)
    reader.publish("!PBAC/PRESUB/me/x/HASH{billing}")
    reader.subscribe("x/HASH")
    gateway.publish("x/1", "m")
    reader.publish("!PBAC/PRESUB/me/x/HASH{}")
    reader.unsubscribe("x/HASH")
    gateway.publish("x/1", "too late")
    assert gateway.received(reader) == ["m"]


@pytest.mark.parametrize(
    ("question", "answer"),
    [
        ("CRES/home/a/x", "m,b,r,m/i,|m/i/x,"),
        ("CRES/home/HASH", "m,b,"),
        ("CRES/PLUS/a", "none"),
        ("ARES/home/HASH", "m/i,|m/i/x,"),
        ("ARES/home/b", "none"),
    ],
)
def test_only_the_asker_gets_the_combined_or_affected_purposes(gateway, version, question, answer):
    gateway.reserve("home/#", "m,b")
    gateway.reserve("home/a/#", "r,m/i|m/i/x")
    gateway.reserve("home/b", "m")
    asker, bystander = gateway.client(version=version), gateway.reader("#")
    asker.publish(f"!PBAC/{question}")
    assert asker.receive() == p.Publish(f"!PBAC/{question}", answer.encode())
    assert set(gateway.received(bystander)) == set()


@pytest.mark.parametrize("command", ["CLEAR", "RESET"])
def test_clear_drops_reservations_presubscriptions_and_subscriptions_but_not_settings(gateway, command):
    gateway.publish("!PBAC/SET/filter_hybrid", "true")
    gateway.reserve("x", "billing")
    gateway.publish("!PBAC/PRESUB/meter/x{billing}")
    earlier = gateway.reader("!AP/x{billing}")
    gateway.publish(f"!PBAC/{command}")

    earlier.subscribe(MARKER)
    plain = gateway.reader("x")
    gateway.publish("x", "open now")
    assert gateway.received(earlier, plain) == [[], ["open now"]]
    gateway.reserve("x", "billing")
    assert gateway.client("meter").subscribe("x") == [0x87]


def test_reload_puts_back_what_persist_kept(gateway):
    assert "no snapshot" in gateway.operator.publish("!PBAC/RELOAD").properties["reason_string"]
    gateway.reserve("kept", "billing")
    gateway.publish("!PBAC/PERSIST")
    gateway.reserve("kept", "")
    gateway.reserve("added", "billing")
    gateway.publish("!PBAC/RELOAD")
    reader = gateway.reader("kept", "added")
    gateway.publish("kept", "reserved again")
    gateway.publish("added", "open again")
    assert gateway.received(reader) == ["open again"]


def test_prohibit_ancestors(serve):
    gateway = serve(prohibit_ancestors=True)
    gateway.reserve("x", "m|m/i")
    readers = [gateway.reader(f"!AP/x{{{name}}}") for name in ("m", "m/other")]
    gateway.publish("x", "m")
    assert gateway.received(*readers) == [[], ["m"]]


def test_keywords_and_brackets_are_configurable(serve):
    gateway = serve(syntax={"reserve": "_r", "subscribe": "_for", "open": "<<", "close": ">>", "hash": "ALL"})
    gateway.publish("_r/x/ALL<<billing>>")
    billing, plain = gateway.reader("_for/x/ALL<<billing>>"), gateway.reader("x/#", "!RESERVE/#")
    gateway.publish("x/1", "reserved")
    gateway.publish("!RESERVE/x{a}", "an ordinary topic here")
    assert gateway.received(billing, plain) == [["reserved"], ["an ordinary topic here"]]


def test_a_client_can_neither_forge_nor_see_a_stamp(gateway):
    reader = gateway.reader("x")
    gateway.publish("x", user_properties=[("a", "1"), ("veilmq", "forged"), ("a", "2")])
    assert gateway.messages(reader)[0].properties == {"user_properties": [("a", "1"), ("a", "2")]}


def test_an_alias_is_resolved_before_any_check(gateway):
    gateway.reserve("x", "billing,marketing")
    billing, marketing = gateway.reader("!AP/x{billing}"), gateway.reader("!AP/x{marketing}")
    gateway.publish("!AIP/x{billing}", "first", topic_alias=1)
    gateway.publish("", "second", topic_alias=1)
    assert gateway.received(billing, marketing) == [["first", "second"], []]
    assert [gateway.operator.publish(topic, topic_alias=2).reason for topic in ("$SYS/x", "")] == [0x87, 0x87]


def test_a_will_can_be_narrowed_but_cannot_be_a_command(gateway, version):
    billing, plain = gateway.reader("!AP/x{billing}"), gateway.reader("x")
    gateway.client(version=version, will=p.Publish("!AIP/x{billing}", b"gone")).close()
    assert billing.message().payload == b"gone"
    assert gateway.received(plain) == []
    assert gateway.socket(version).connect(will=p.Publish("!PBAC/CLEAR")).connack.reason >= 0x80
