"""Short histories about records and pseudonyms that must not be left to chance."""

import pytest

from tests.simulation.simulation import Plan, run

BED, TAG = "ward/7/km", "$d1"
DEVICES = TAG, TAG, "$d2"
FIELD, CONTRACT = ("add_field", "ward/#"), ("list_purpose", "research", "contract")
ANNS, BOBS = ("bind", "ann", TAG), ("bind", "bob", "$d2")
GRANTS = [("consent", name, "granted", "research") for name in ("ann", "bob")]
PUBLISH = "publish", BED, 1, True, "car", None, DEVICES
WILL, DIE = ("connect_sensor", BED, 1, True, False, DEVICES), ("lose_sensor",)
PSEUDONYMS = ("add_view", "ward/#", "research", "room")

STORIES = {
    "a later grant does not release a record that was kept back": (
        [FIELD, ANNS, BOBS, GRANTS[1], PUBLISH, GRANTS[0]],
        "a record, law 1: kept back before",
    ),
    "a later contract does not release an unknown device's unstamped record": (
        [
            FIELD,
            ("list_purpose", "research", "consent"),
            ("publish_at_broker", BED, "unstamped", True, None, DEVICES),
            CONTRACT,
        ],
        "law 1: unassigned",
    ),
    "the will of a device's next wearer arrives, though the last one is erased": (
        [FIELD, CONTRACT, ANNS, WILL, ("hand_over", "ann", "bob"), ("erase", "ann"), DIE],
        "a record, law 7: a handover",
    ),
    "a later binding does not release a will from after the device's last day": (
        [FIELD, *GRANTS, (*ANNS, None, 1), WILL, ("wait", 8), DIE, ("wait", 8), ("bind", "bob", TAG)],
        "law 1: unassigned",
    ),
    "a retracted field does not give all records the same pseudonyms": (
        [FIELD, *GRANTS, ANNS, BOBS, PSEUDONYMS, PUBLISH, ("remove_field", "ward/#", True), FIELD],
        "law 8: a pseudonym is stable",
    ),
    "a field reopens a topic whose binding ended while the clock was ahead": (
        [
            *GRANTS,
            ANNS,
            ("set_clock", "500 days ahead"),
            ("bind", "bob", "ward/#"),
            ("unbind", "bob", "ward/#"),
            ("set_clock", "right"),
            FIELD,
            PUBLISH,
        ],
        "a record, law 3: stamped, with subject",
    ),
    "a field that was made while the clock was ahead does not reopen a topic that is bound later": (
        [
            *GRANTS,
            ANNS,
            ("set_clock", "500 days ahead"),
            FIELD,
            ("set_clock", "right"),
            ("bind", "ann", "ward/#", None, 1),
            ("wait", 8),
            PUBLISH,
        ],
        "law 1: unassigned",
    ),
    "a restore keeps the pseudonyms that are newer than the backup": (
        [FIELD, *GRANTS, ANNS, PSEUDONYMS, ("back_up",), PUBLISH, ("restore",)],
        "law 8: a pseudonym is stable",
    ),
    "a restore does not bring an erased subject's pseudonym back": (
        [
            FIELD,
            CONTRACT,
            ANNS,
            PSEUDONYMS,
            PUBLISH,
            ("back_up",),
            ("erase", "ann"),
            ("restore",),
            ANNS,
            PUBLISH,
        ],
        "law 8: a pseudonym is stable",
    ),
    "a retracted field still takes an erased subject's record out": (
        [FIELD, ANNS, PUBLISH, ("remove_field", "ward/#", True), ("erase", "ann")],
        "a record, law 2: erased",
    ),
}


@pytest.mark.parametrize("on_sqlite", [False, True], ids=["memory", "sqlite"])
@pytest.mark.parametrize("name", STORIES)
def test_a_story(name, on_sqlite):
    steps, law = STORIES[name]
    assert run(Plan([*steps, ("compare_restart",)], ("lab", "ai"), on_sqlite))[law]
