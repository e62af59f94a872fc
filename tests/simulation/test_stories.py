"""Short histories that must not be left to chance. Each ends with every reader fetching what it can."""

import pytest

from tests.simulation.simulation import Plan, run

ANNS, BED = "home/ann/km", "ward/7/km"
TEMPLATE = "home/{subject}/#"


def grant(subject, purpose="research", until=None):
    return "consent", subject, "granted", purpose, until


def withdraw(subject, purpose="research"):
    return "consent", subject, "withdrawn", purpose


FAULTS = {
    "new dates for a binding leave no gap for the template": [
        ("add_template", TEMPLATE),
        ("bind", "bob", "home/#"),
        grant("bob"),
        ("connect_sensor", ANNS),
        ("bind", "bob", "home/#", -60, None),
        ("lose_sensor",),
    ],
    "a template that went while a will's topic was bound has no claim on it": [
        ("add_template", TEMPLATE),
        ("bind", "bob", "home/#"),
        ("connect_sensor", ANNS),
        ("remove_template", TEMPLATE, False),
        ("unbind", "bob", "home/#", False),
        ("erase", "ann"),
        ("lose_sensor",),
    ],
    "a template that comes back does not open what was unassigned": [
        ("bind", "ann", "home/#"),
        ("add_template", TEMPLATE),
        ("list_purpose", "billing", "legitimate-interests"),
        ("erase", "ann"),
        ("publish", "home/bob/ann", 2, True, "car", None),
        ("list_purpose", "billing", "contract"),
        ("remove_template", TEMPLATE, True),
        ("add_template", TEMPLATE),
    ],
    "a later contract does not lift a narrower refusal": [
        ("bind", "ann", "ward/#"),
        withdraw("ann", "research/ai"),
        ("connect_sensor", BED),
        ("list_purpose", "research", "contract"),
        ("lose_sensor",),
    ],
    "a backdated binding does not take a will from the template's subject": [
        ("bind", "bob", "home/#"),
        ("add_template", TEMPLATE),
        grant("bob"),
        ("connect_sensor", ANNS),
        ("unbind", "bob", "home/#"),
        ("lose_sensor",),
        ("bind", "bob", "home/#", -60),
    ],
    "an unstamped message may be the template's, from between two bindings": [
        ("bind", "bob", "home/#"),
        ("add_template", TEMPLATE),
        grant("bob"),
        ("unbind", "bob", "home/#"),
        ("publish_at_broker", ANNS, "unstamped"),
        ("bind", "bob", "home/#"),
    ],
    "a will is not the template's while overlapping bindings cover it": [
        grant("bob"),
        ("bind", "bob", "home/#"),
        ("connect_sensor", ANNS),
        ("add_template", TEMPLATE),
        ("bind", "bob", "home/ann/#", -60),
        ("unbind", "bob", "home/#"),
        ("lose_sensor",),
    ],
    "cancelling a future binding does not take a message from the template's subject": [
        ("publish", ANNS),
        ("bind", "bob", "home/ann/#", 60),
        ("bind", "bob", "home/#"),
        grant("bob"),
        ("add_template", TEMPLATE),
        ("unbind", "bob", "home/ann/#"),
    ],
    "retracting a binding does not bring back an erased subject's message": [
        ("list_purpose", "billing", "contract"),
        ("publish", ANNS),
        ("bind", "bob", "home/ann/#", 60),
        ("bind", "bob", "home/#"),
        ("add_template", TEMPLATE),
        ("erase", "ann"),
        ("unbind", "bob", "home/ann/#", True),
    ],
    "an erasure leaves a bound message that a retracted template never claimed": [
        ("list_purpose", "billing", "contract"),
        ("bind", "bob", "home/#"),
        ("add_template", TEMPLATE),
        ("publish", ANNS),
        ("remove_template", TEMPLATE, True),
        ("erase", "ann"),
    ],
    "a later binding is no handover for an erased subject's will": [
        ("list_purpose", "billing", "contract"),
        ("add_template", TEMPLATE),
        ("connect_sensor", ANNS),
        ("remove_template", TEMPLATE),
        ("lose_sensor",),
        ("erase", "ann"),
        ("bind", "bob", "home/#"),
    ],
    "a later contract does not release a will that the earlier resident refused": [
        ("bind", "ann", "ward/#"),
        withdraw("ann"),
        ("connect_sensor", BED),
        ("unbind", "ann", "ward/#"),
        ("bind", "bob", "ward/#"),
        ("lose_sensor",),
        ("list_purpose", "research", "contract"),
    ],
    "a filter stays closed after an erasure, whichever of its bindings is the latest": [
        ("bind", "ann", "ward/#"),
        ("bind", "bob", "ward/#", -60, -50),
        ("erase", "ann", False, True),
        ("reserve", "ward/7/#", ("research",)),
        ("publish", BED),
    ],
    "a cached topic is looked up again once a binding's date has passed": [
        ("bind", "ann", "ward/#", 10, 20),
        ("publish", BED),
        ("wait", 30),
        ("come", "plain"),
    ],
    "a restore leaves a contract that both sides have, below a purpose that became stricter": [
        ("list_purpose", "research", "contract"),
        ("bind", "ann", "ward/#"),
        ("back_up",),
        ("publish", BED),
        ("list_purpose", "research/ai", "contract"),
        ("list_purpose", "research", "consent"),
        ("restore",),
    ],
}

GRANT, BRIEFLY, PART = grant("ann"), grant("ann", until=1), grant("ann", "research/ai")
WITHDRAW, ERASE, WAIT, PUBLISH = withdraw("ann"), ("erase", "ann"), ("wait", 2), ("publish", ANNS)
INTERESTS, CONTRACT = (("list_purpose", "research", basis) for basis in ("legitimate-interests", "contract"))
GO, WILL, DIE = ("go", "lab"), ("connect_sensor", ANNS), ("lose_sensor",)
CONSENT = {
    "a gap between grants": [BRIEFLY, WAIT, GRANT],
    "a grant renewed in time": [BRIEFLY, GRANT, WAIT],
    "a part withdrawn": [PART, WITHDRAW, GRANT, withdraw("ann", "research/ai"), GRANT, PUBLISH],
    "an objection outlasts a grant": [INTERESTS, WITHDRAW, BRIEFLY, PUBLISH, WAIT, PUBLISH],
    "ever looser bases": [WITHDRAW, PUBLISH, INTERESTS, PUBLISH, CONTRACT, PUBLISH, INTERESTS],
    "a queue across a withdrawal": [GO, PUBLISH, WITHDRAW, GRANT, PUBLISH],
    "a will across a withdrawal": [WILL, WITHDRAW, GRANT, DIE],
    "a will across an erasure": [CONTRACT, WILL, ERASE, GRANT, DIE],
    "an erasure is an objection": [INTERESTS, ERASE, BRIEFLY, WAIT, PUBLISH],
    "a return after an erasure": [ERASE, WITHDRAW, PUBLISH, GRANT, PUBLISH, WITHDRAW, PUBLISH],
    "a resend at QoS 2": [("stop_acknowledging", "lab"), ("publish", ANNS, 2), GO, WITHDRAW],
}


@pytest.mark.parametrize("on_sqlite", [False, True], ids=["memory", "sqlite"])
@pytest.mark.parametrize("name", FAULTS)
def test_a_mended_fault(name, on_sqlite):
    run(Plan([*FAULTS[name], ("compare_restart",)], on_sqlite=on_sqlite))


@pytest.mark.parametrize("name", CONSENT)
def test_consent_over_time(name):
    steps = [("add_template", TEMPLATE), ("reserve", "home/ann/#", ("research",)), GRANT, PUBLISH]
    for step in CONSENT[name]:
        steps += [step, ("come", "ai")]
    counts = run(Plan(steps, ("lab", "ai")))
    assert not counts["no law applies"]
