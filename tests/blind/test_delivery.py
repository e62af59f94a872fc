"""Real clients, on the embedded broker and before Mosquitto."""

import threading

import pytest

from tests.blind.plant import OPERATORS, TELEMETRY, Plant, texts
from tests.delivery.conftest import deployment, store, upstream  # noqa: F401
from tests.support.fleet import Fleet
from tests.support.waiting import eventually
from veilmq import Refused, Unreachable
from veilmq.blind import Key
from veilmq.policy.blinded.matcher import Matcher


def test_the_gateway_enforces_both_directions_and_every_policy_over_a_topic(plant, gateway):
    plant.authority.put_type("heat/core/#", policy="clearance >= 3", attributes={"class": "alarm"})
    plant.grant("ann", role="operator", clearance=3)
    plant.grant("bob", role="operator", clearance=2)
    plant.grant("cy", role="visitor", clearance=5)
    plant.grant("di", role="operator", clearance=3, accept='class != "telemetry"')
    readers = [*map(plant.raw, ("ann", "bob", "cy", "di")), gateway.reader("heat/#")]
    plant.publish("heat/pump", "1")
    assert plant.passed(*readers) == [1, 1, 0, 0, 0]
    plant.publish("heat/core/1", "2")
    assert plant.passed(*readers) == [1, 0, 0, 1, 0]


def test_each_operation_holds_once_it_is_confirmed(plant):
    plant.grant("ann", role="operator")
    plant.grant("bob", role="visitor")
    readers = plant.raw("ann"), plant.raw("bob")

    def now():
        plant.publish("heat/pump", "1")
        return plant.passed(*readers)

    assert now() == [1, 0]
    assert not plant.authority.put_type(
        "heat/#", policy=f'{OPERATORS} or role = "visitor"', attributes=TELEMETRY
    )
    assert now() == [1, 1]
    assert plant.authority.put_type("heat/#", policy='role != "operator"', attributes=TELEMETRY)
    assert now() == [0, 1]
    plant.grant("ann", role="chief")
    assert now() == [1, 1]
    plant.grant("ann", role="operator")
    plant.authority.revoke("bob")
    assert now() == [0, 0]


def test_no_event_is_lost_while_epochs_and_keys_change_under_it(plant):
    plant.grant("ann", role="operator", clearance=4, accept='class not in ["a", "b"]')
    plant.grant("away", role="operator", clearance=4)
    with plant.subscriber("away", session_expiry=600) as away:
        away.subscribe("heat/#")
    ann, done, sent = plant.reading("ann"), threading.Event(), []

    def publish():
        while not done.wait(0.002):
            sent.append(str(len(sent)))
            plant.publish("heat/pump", sent[-1])

    thread = threading.Thread(target=publish)
    thread.start()
    try:
        for level in range(3):
            plant.authority.rotate()
            plant.grant("eve", role="operator", clearance=9)
            plant.authority.revoke("eve")
            plant.authority.put_type("heat/#", policy=f"clearance > {level}", attributes=TELEMETRY)
    finally:
        done.set()
        thread.join()
    assert len(sent) > 10
    assert texts(ann, len(sent)) == sent
    with plant.subscriber("away", session_expiry=600) as away:
        assert texts(away, len(sent)) == sent


def test_revocation_reaches_what_is_queued_and_retained(plant):
    plant.grant("ann", role="operator")
    plant.raw("ann", persistent=True).disconnect()
    plant.publish("heat/pump", "queued", retain=True)
    plant.authority.revoke("ann")
    assert plant.passed(plant.raw("ann", persistent=True)) == 0
    with pytest.raises(Refused, match="revoked"), plant.subscriber("ann"):
        pass


@pytest.mark.patches_hot_code
def test_keys_hold_when_the_gateway_lets_everything_through(plant, monkeypatch):
    plant.authority.put_type("end", policy='role != ""', attributes=TELEMETRY)
    plant.grant("eve", role="visitor")
    plant.grant("picky", role="operator", accept='class = "end"')
    plant.grant("gone", role="operator")
    plant.authority.put_type("end", policy='role != ""', attributes={"class": "end"})
    readers = {name: plant.reading(name) for name in plant.keys}
    monkeypatch.setattr(Matcher, "objection", lambda *_: None)
    plant.authority.revoke("gone")
    plant.start_publisher()
    plant.publish("heat/pump", "secret")
    for reader, cause in zip(readers.values(), ("no key", "not accepted", "no key"), strict=True):
        eventually(lambda reader=reader: list(reader.messages(timeout=0.01)) or reader.dropped)
        assert reader.dropped == {cause: 1}


def test_a_replayed_moved_or_altered_event_is_dropped(plant, gateway):
    plant.grant("ann", role="operator")
    spy, ann = plant.raw("ann"), plant.reading("ann")
    plant.publish("heat/1", "once")
    [seen] = gateway.messages(spy)
    for topic, payload in (("heat/1", seen.payload), ("heat/2", seen.payload), ("heat/1", seen.payload[:-1])):
        gateway.publish(topic, payload)
    plant.publish("heat/1", "twice")
    assert texts(ann, 2) == ["once", "twice"]
    assert ann.dropped == {"repeated": 1, "malformed or forged": 2}


def test_attributes_end_on_time_with_no_authority(plant, gateway, monkeypatch):
    plant.grant("ann", role="operator", lifetime=60)
    ann, matcher = plant.raw("ann"), gateway.server.policy.matcher
    plant.publish("heat/1", "in time")
    assert plant.passed(ann) == 1
    later = matcher._time_of_day() + 62
    monkeypatch.setattr(matcher, "_time_of_day", lambda: later)
    plant.publish("heat/1", "too late")
    assert plant.passed(ann) == 0
    later -= 62
    plant.publish("heat/1", "the clock was wrong")
    assert plant.passed(ann) == 1


def test_a_subscriber_asks_the_running_authority_for_its_own_policy(plant):
    plant.authority.put_type("heat/alarm", policy=OPERATORS, attributes={"level": 3})
    plant.grant("ann", role="operator")
    plant.keys["stranger"] = Key.new()
    with plant.authority.serving():
        ann = plant.reading("ann", accept="level > 2")
        with pytest.raises(Unreachable, match="blind grant"), plant.subscriber("stranger", timeout=0.3):
            pass
    plant.publish("heat/pump", "not wanted")
    plant.publish("heat/alarm", "wanted")
    assert (texts(ann, 1), ann.dropped) == (["wanted"], {})


def test_purposes_and_consent_hold_on_the_same_topic(serve, tmp_path):
    fleet = Fleet(serve())
    plant = Plant(fleet.server, tmp_path, topics="fleet/#")
    fleet.reserve("fleet/#", "billing")
    fleet.admin.grant("ann", "billing")
    for name, role in (("a", "operator"), ("b", "operator"), ("c", "visitor")):
        plant.grant(name, role=role)
    readers = [
        plant.raw(name, f"!AP/fleet/HASH{{{purpose}}}")
        for name, purpose in zip("abc", ("billing", "ads", "billing"), strict=True)
    ]
    plant.publish("fleet/ann/km", "1")
    assert plant.passed(*readers) == [1, 0, 0]
    fleet.admin.withdraw("ann", "billing")
    plant.publish("fleet/ann/km", "2")
    assert plant.passed(*readers) == [0, 0, 0]


def test_an_observing_server_still_enforces_them(serve, tmp_path):
    plant = Plant(serve(observe=True), tmp_path)
    plant.server.reserve("heat/#", "billing")
    stranger = plant.server.reader("heat/#")
    plant.publish("heat/1", "1")
    assert plant.passed(stranger) == 0


def test_a_member_without_the_attributes_swallows_nothing_of_a_shared_group(plant):
    plant.grant("ann", role="operator")
    plant.grant("eve", role="visitor")
    readers = [plant.raw(name, "$share/g/heat/#") for name in plant.keys]
    for _ in range(6):
        plant.publish("heat/1", "1")
    assert plant.passed(*readers) == [6, 0]
