"""Faults that users of other brokers have met, each with paho and Mosquitto's clients, on 3.1.1 and 5."""

import pytest

from veilmq.gate.admission import MQTT_3_RECEIVE_MAXIMUM

ANN, BOB = "fleet/ann/loc", "fleet/bob/loc"
BILLING, MARKETING = "!AP/fleet/HASH{billing}", "!AP/fleet/HASH{marketing}"


def numbers(count):
    return [str(number) for number in range(count)]


def test_d1_a_slow_reader_gets_nothing_that_was_queued_once_it_is_prohibited(kit, gateway):
    window = 1 if kit.version == 5 else MQTT_3_RECEIVE_MAXIMUM
    kit.reserve("fleet/#", "marketing")
    reader = kit.reader(MARKETING, window=window)
    reader.freeze()
    kit.publish(ANN, *numbers(window + 9))
    kit.reserve("fleet/#", "billing|marketing")
    reader.thaw()
    assert kit.received(reader) == numbers(window)
    assert reader.connections == 1


@pytest.mark.parametrize("qos", [1, 2])
def test_d2_forbidden_messages_do_not_hold_up_a_permitted_one(kit, qos):
    kit.reserve("fleet/#", "marketing")
    away = {"name": "ads", "persistent": True, "qos": qos, "window": 1}
    leave(kit, kit.reader(MARKETING, **away), "ads")
    for number in numbers(100):
        kit.gateway.publish(ANN, number, qos=qos)
    kit.publish(BOB, "permitted", qos=qos)
    kit.reserve("fleet/ann/#", "|marketing")
    assert kit.reader(**away).next() == "permitted"


@pytest.mark.parametrize("qos", [1, 2])
def test_d3_unacknowledged_messages_are_judged_again_when_resent(kit, qos):
    kit.reserve("fleet/#", "marketing")
    session = {"name": "ads", "persistent": True, "qos": qos}
    reader = kit.reader(MARKETING, **session)
    reader.freeze()
    kit.publish(ANN, *numbers(3), qos=qos)
    reader.drop()
    kit.reserve("fleet/ann/#", "|marketing")
    reader = kit.reader(**session)
    kit.publish(BOB, "later", qos=qos)
    assert kit.received(reader) == ["later"]


def test_d4_permission_is_not_retroactive(kit):
    kit.reserve("fleet/#", "billing")
    witness = kit.reader(BILLING)
    session = {"name": "ads", "persistent": True}
    leave(kit, kit.reader(MARKETING, **session), "ads")
    kit.publish(ANN, "retained", retain=True)
    kit.publish(ANN, "queued")
    car = kit.reader(will=(ANN, "will"))

    kit.reserve("fleet/#", "billing,marketing")
    live, resumed = kit.reader(MARKETING), kit.reader(**session)
    car.drop()
    assert [witness.next() for _ in range(3)] == ["retained", "queued", "will"]
    kit.publish(ANN, "new")
    assert kit.received(live, resumed) == [["new"], ["new"]]


def test_d5_deleting_a_reservation_does_not_open_what_was_retained_under_it(kit):
    kit.reserve("fleet/#", "billing")
    kit.publish(ANN, "retained", retain=True)
    kit.reserve("fleet/#", "")
    plain, billing = kit.reader("fleet/#"), kit.reader(BILLING)
    kit.publish(ANN, "new")
    assert kit.received(plain, billing) == [["new"], ["retained", "new"]]


def test_d6_a_forbidden_member_cannot_swallow_a_group_s_messages(kit):
    kit.reserve("fleet/#", "billing")
    readers = [kit.reader(f"$share/g/{name}") for name in (BILLING, MARKETING, "fleet/#")]
    kit.publish(ANN, *numbers(20))
    assert kit.received(*readers) == [numbers(20), [], []]


@pytest.mark.parametrize("wildcard", ["HASH", "PLUS/PLUS/loc", "fleet/PLUS/HASH"])
def test_d7_wildcards_get_the_others_data_and_never_the_forbidden_driver_s(kit, wildcard):
    kit.reserve("fleet/#", "marketing")
    kit.reserve("fleet/ann/#", "|marketing")
    kit.publish(ANN, "ann retained", retain=True)
    kit.publish(BOB, "bob retained", retain=True)
    reader = kit.reader(f"!AP/{wildcard}{{marketing}}")
    kit.publish(ANN, "ann live")
    kit.publish(BOB, "bob live")
    assert kit.received(reader) == ["bob retained", "bob live"]


@pytest.mark.parametrize("count", [3, 500])
def test_d8_each_filter_of_a_subscribe_gets_its_own_code_in_order(kit, count):
    kit.publish("!PBAC/SET/filter_hybrid", "true")
    kit.reserve("fleet/#", "billing")
    refused = [number % 3 == 1 for number in range(count)]
    reader = kit.reader(
        *(f"!AP/fleet/{n}{{{'marketing' if no else 'billing'}}}" for n, no in enumerate(refused))
    )
    assert reader.codes == [(0x87 if kit.version == 5 else 0x80) if no else 1 for no in refused]

    kit.reserve("fleet/#", "billing,marketing")
    for number in numbers(3):
        kit.publish(f"fleet/{number}", number)
    assert kit.received(reader) == ["0", "2"]


def test_d10_the_very_next_message_follows_each_change(kit):
    reader = kit.reader(MARKETING)
    for turn in range(6):
        allowed = turn % 2 == 1
        kit.reserve("fleet/#", "marketing" if allowed else "billing")
        kit.publish(ANN, *numbers(3))
        assert kit.received(reader) == numbers(3) * allowed
    assert reader.connections == 1


def leave(kit, reader, name):
    """Leaves a session offline for certain: the server has closed the last connection to it."""
    reader.drop()
    kit.gateway.client(name, kit.version, persistent=True).disconnect()
