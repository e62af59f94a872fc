"""A will is written at CONNECT, and falls due under the rules of a later time."""

import pytest

from tests.support.ward import Ward
from veilmq.mqtt import packets as p


@pytest.fixture
def ward(gateway):
    return Ward(gateway).with_purposes()


def test_a_first_grant_reaches_back_to_a_will_and_a_later_one_does_not(ward):
    ward.template("beds/{subject}/#")
    ward.queue_for("research")
    live = ward.reader_for("research")
    ward.admin.withdraw("bob", "research")
    sensors = [ward.device(f"beds/{name}/state", name, retain=True) for name in ("ann", "bob")]
    for name, sensor in zip(("ann", "bob"), sensors, strict=True):
        ward.admin.grant(name, "research")
        ward.die(sensor)
    assert (ward.received(live), ward.kept("research")) == (["ann"], {"queued": ["ann"], "retained": ["ann"]})


@pytest.mark.parametrize("earlier_resident", ["unbound", "erased"])
def test_after_a_handover_the_alarm_reaches_the_staff_once(ward, earlier_resident):
    def sensors(how):
        return [
            ward.device(f"beds/7/{how}{version}{qos}", f"{how} {version} {qos}", qos, True, version=version)
            for version in (4, 5)
            for qos in (0, 1, 2)
        ]

    ward.bind("annika")
    ward.admin.grant("bob", "research")
    ward.queue_for("care", "research")
    staff, lab = ward.reader_for("care", qos=2), ward.reader_for("research")
    dying, leaving = sensors("died"), sensors("left")
    asking = ward.device("beds/7/asked", "asked", 2, True)
    if earlier_resident == "erased":
        ward.admin.erase("annika")
    else:
        ward.unbind("annika")
    ward.bind("bob")
    for sensor in dying:
        ward.die(sensor)
    for sensor in leaving:
        sensor.disconnect()
    asking.send(p.Disconnect(0x04))
    asking.closing_reason()

    expected = {"asked": 2} | {f"died {version} {qos}": qos for version in (4, 5) for qos in (0, 1, 2)}
    arrived = [staff.message() for _ in expected]
    assert {one.payload.decode(): one.qos for one in arrived} == expected
    assert ward.received(staff, lab) == [[], []]
    assert ward.retained("care") == sorted(expected)
    assert [text for text in ward.queued("care") if expected[text]] == sorted(filter(expected.get, expected))
    assert ward.kept("research") == {"queued": [], "retained": []}


def test_a_will_arrives_once_when_its_client_id_is_taken_over(ward):
    ward.bind("annika")
    staff = ward.reader_for("care", qos=2)
    for qos in 0, 1, 2:
        ward.device("beds/7/state", str(qos), qos, client_id=f"sensor{qos}")
    ward.unbind("annika")
    ward.bind("bob")
    for qos in 0, 1, 2:
        returned = ward.client(f"sensor{qos}")
        assert staff.message().payload.decode() == str(qos)
        returned.publish("beds/7/pulse", "back", qos=2)
        assert ward.received(staff) == ["back"]
