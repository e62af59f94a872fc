import pytest

from tests.soak.ledger import Ledger


def faults_after(readers, qos=2, acknowledged=True):
    ledger = Ledger({"exact": 2, "lax": 1, "stranger": 2})
    message = ledger.new_message("t", qos, 16, {"exact", "lax"})
    for reader in readers[:1]:  # A delivery may overtake the acknowledgement.
        ledger.delivered(reader, "t", message.payload)
    if acknowledged:
        ledger.acknowledged(message)
    for reader in readers[1:]:
        ledger.delivered(reader, "t", message.payload)
    return ledger.faults()


def test_one_copy_each_is_sound():
    assert faults_after(["exact", "lax"]) == {}


def test_only_what_was_acknowledged_can_be_lost():
    assert faults_after(["exact"]) == {"lost": [("lax", 0)]}
    assert faults_after(["exact"], acknowledged=False) == {}


def test_a_repeat_is_a_fault_only_at_qos_2_on_both_legs():
    assert faults_after(["exact", "lax"] * 2) == {"duplicated at QoS 2": [("exact", 0)]}
    assert faults_after(["exact", "lax"] * 2, qos=1) == {}


def test_a_copy_outside_the_audience_is_forbidden():
    assert faults_after(["exact", "lax", "stranger"]) == {"forbidden": [("stranger", 0)]}


@pytest.mark.parametrize(
    ("topic", "payload"), [("other", b"0" * 16), ("t", b"0" * 15), ("t", b"00000001" * 2), ("t", b"")]
)
def test_a_changed_message_is_damaged_and_no_delivery(topic, payload):
    ledger = Ledger({"reader": 1})
    ledger.acknowledged(ledger.new_message("t", 1, 16, {"reader"}))
    ledger.delivered("reader", topic, payload)
    assert set(ledger.faults()) == {"damaged", "lost"}
