"""`policy test` gives the verdicts of a real server, and fails where a case does."""

import json
from itertools import product

import pytest

from tests.support.process import veilmq
from tests.support.ward import Ward
from veilmq.admin.policy_file.cases import read_cases
from veilmq.admin.policy_file.testing import PolicyTest
from veilmq.config.settings import Settings
from veilmq.errors import SettingsError

POLICY = """
version = 1
templates = ["fleet/{subject}/#"]
subject_fields = [{ filter = "ble", id = "mac", each = "." }]
purposes = [{ path = "care", basis = "contract" }, { path = "research" }]
reservations = [{ filter = "trackers/#", allow = ["care", "research"] }, { filter = "hall" }]
views = [{ filter = "trackers/#", purpose = "research", round = { lat = 2 }, pseudonymise_levels = [2] }]
users = [{ name = "uni", subscribe = ["trackers/#", "ble"], purposes = ["research"] }]
"""
GIVEN = """
consents = [{ subject = "ann", purpose = "research" }, { subject = "bob", purpose = "research" },
            { subject = "bob", purpose = "research", status = "Withdrawn" }]
bindings = [{ subject = "ann", filter = "trackers/t7/#" }, { subject = "bob", filter = "trackers/t8/#" },
            { subject = "ann", device = "AA:01" }]
"""
ANNS = {"topic": "trackers/t7/at", "purpose": "research", "payload": '{"lat": 52.52437, "on": true}'}


def file_of(*cases):
    tables = ("".join(f"{key} = {json.dumps(value)}\n" for key, value in one.items()) for one in cases)
    return GIVEN + "".join(f"[[cases]]\n{table}" for table in tables)


def run(*cases, policy=POLICY):
    return PolicyTest(policy, read_cases(file_of(*cases), "cases.toml"), Settings()).run()


def test_each_verdict_is_that_of_a_server(serve):
    ward = Ward(serve())
    ward.api("POST", "policy/import", {"toml": POLICY, "yes": True})
    for subject, bound in ("ann", "trackers/t7/#"), ("bob", "trackers/t8/#"):
        ward.admin.bind(subject, bound)
        ward.admin.grant(subject, "research")
    ward.admin.bind("ann", device="AA:01")
    ward.admin.withdraw("bob", "research")
    topics = (
        "trackers/t7/at",
        "trackers/t8/at",
        "trackers/t9/at",
        "fleet/ann/km",
        "fleet/cy/km",
        "ble",
        "hall",
    )
    readers = {"purpose": "research"}, {"purpose": "care"}, {"user": "uni"}, {}
    asked = [
        {"topic": one, "payload": '[{"mac":"AA:01"}]', **reader} for one, reader in product(topics, readers)
    ]
    answers = [ward.api("POST", "explain", one) for one in asked]
    assert len({one["code"] for one in answers}) > 6
    expected = [
        {"expect": "delivered" if one["allowed"] else "withheld", "expect_reason": one["code"]}
        for one in answers
    ]
    assert [one.fault for one in run(*map(dict.__or__, asked, expected))] == [None] * len(asked)


@pytest.mark.parametrize(
    ("expected", "fault"),
    [
        ({"expect_payload": '{"on": true, "lat": 52.520}', "expect_topic": "trackers/p-*/at"}, None),
        ({"expect_payload": '{"lat": 52.52, "on": 1}'}, "expected the payload"),
        ({"expect_topic": "trackers/t7/at"}, "expected the topic"),
        ({"expect_reason": "allowed"}, "expected the reason"),
        ({"expect": "withheld"}, "expected withheld"),
    ],
)
def test_each_expectation_can_fail(expected, fault):
    [result] = run({**ANNS, "expect": "delivered", **expected})
    assert result.fault is None if fault is None else result.fault.startswith(fault)


def test_a_user_that_is_tied_to_a_client_id_gets_nothing_under_another():
    policy = POLICY.replace('name = "uni",', 'name = "uni", client_id = "lab",')
    cases = [
        {**ANNS, "user": "uni", "client_id": client_id, "expect": expect}
        for client_id, expect in (("lab", "delivered"), ("home", "withheld"))
    ]
    assert [one.fault for one in run(*cases, policy=policy)] == [None, None]


@pytest.mark.parametrize(
    ("cases", "cause"),
    [
        ([], "from 1 to"),
        ([{**ANNS, "expect": "withheld", "user": "Uni"}], "case 1: the policy file has no user 'Uni'"),
        ([{**ANNS, "expect": "withheld", "purpose": "reserch"}], "case 1: .*'research'"),
        ([{**ANNS, "expect": "withheld", "expect_payload": "{}"}], "need a payload"),
        ([{**ANNS, "expect": "delivered", "expected_payload": "{}"}], "unknown field"),
        ([{"topic": "trackers/#", "expect": "withheld"}], "case 1: "),
    ],
)
def test_a_case_that_would_check_nothing_is_refused(cases, cause):
    with pytest.raises(SettingsError, match=cause):
        run(*cases)


def test_the_command_shows_the_steps_and_the_rules_that_no_case_reached(tmp_path):
    (tmp_path / "policy.toml").write_text(POLICY)
    (tmp_path / "cases.toml").write_text(file_of({**ANNS, "topic": "trackers/t8/at", "expect": "delivered"}))
    done = veilmq("policy", "test", "policy.toml", "cases.toml", cwd=tmp_path)
    assert done.returncode == 1
    assert "consent  no      it is about 'bob'" in done.stdout
    unreached = done.stdout.partition("No case reached")[2]
    assert "the view of trackers/# for research" in unreached
    assert "the reservation on hall" in unreached
    assert "the reservation on trackers" not in unreached
