"""Histories with a wrong clock. Each holds, and breaks a law once its guard is taken out."""

from unittest.mock import patch

import pytest

from tests.simulation.clocks import MachineClock
from tests.simulation.simulation import Broken, Plan, run
from veilmq.policy.consent import attribution_cache
from veilmq.policy.topic_rules import TopicRules
from veilmq.timekeeping import Reading

BED = "ward/7/km"
DATED_GRANT = [("bind", "ann", "ward/#"), ("consent", "ann", "granted", "research", 2.5), ("publish", BED)]
MISDATED = [
    ("bind", "ann", "ward/#", None, 6),
    ("bind", "bob", "ward/#", 6, None),
    ("consent", "bob", "granted", "research"),
    ("set_clock", "500 days ahead"),
    ("publish", BED),
    ("set_clock", "right"),
]
STORIES = {
    "an end holds": (
        [*DATED_GRANT, ("wait", 3), ("set_clock", "an hour back", True)],
        (MachineClock, "time_of_day", MachineClock.system_time),
        "law 1",
    ),
    "a consent stands again": (
        [*DATED_GRANT, ("set_clock", "500 days ahead", True)],
        (Reading, "_corrected", lambda *_: None),
        "law 3",
    ),
    "a stamp from the future is not the next subject's": (
        MISDATED,
        (attribution_cache, "LONGEST_LEAD", 1e9),
        "law 1",
    ),
    "nor is it after the handover": (
        [*MISDATED, ("wait", 12)],
        (TopicRules, "is_steady_between", lambda place, stamped, _: place.since <= stamped < place.until),
        "law 1",
    ),
}


def test_a_message_that_a_jump_gave_to_a_binding_stays_closed_when_that_never_starts():
    jump = [("set_clock", "500 days ahead"), ("publish", BED), ("set_clock", "right")]
    counts = run(Plan([("bind", "bob", "#", 4, None), *jump, ("unbind", "bob", "#", False)], ("ai",)))
    assert counts["law 1: unassigned"]


def test_a_retraction_releases_a_message_from_a_jump():
    rules = [("list_purpose", "research", "legitimate-interests"), ("bind", "bob", "#")]
    jump = [("set_clock", "500 days ahead", True), ("publish", BED), ("unbind", "bob", "#", True)]
    assert run(Plan([*rules, *jump], ("lab",)))["law 3: stamped, with no subject"]


@pytest.mark.parametrize("name", STORIES)
def test_a_jump(name):
    steps, fault, law = STORIES[name]
    run(plan := Plan(steps, ("lab",)))
    with patch.object(*fault), pytest.raises(Broken, match=f"FAILED: {law}"):
        run(plan)
