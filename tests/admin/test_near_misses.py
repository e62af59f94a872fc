"""An act on a misspelt subject or purpose would protect nobody, so it is refused."""

import pytest

from tests.support.process import veilmq
from veilmq import Refused
from veilmq.policy.purposes.spelling import is_typo_of


def have_traffic(fleet, name):
    reader = fleet.reader_for("stats")
    fleet.publish(f"fleet/{name}/km", "1")
    fleet.received(reader)
    fleet.admin.report()


WAYS_TO_BE_KNOWN = {
    "consent": lambda fleet, name: fleet.admin.grant(name, "ads"),
    "binding": lambda fleet, name: fleet.api("PUT", "subjects/bindings", {"subject": name, "filter": "b/#"}),
    "erasure": lambda fleet, name: fleet.admin.erase(name),
    "traffic": have_traffic,
}


def move_in(fleet, rows, **options):
    return fleet.call("POST", "consents/import", {"csv": f"subject,purpose,status\n{rows}", **options})[1]


@pytest.mark.parametrize("way", WAYS_TO_BE_KNOWN)
def test_a_near_miss_of_a_subject_is_refused(fleet, way):
    WAYS_TO_BE_KNOWN[way](fleet, "annMcCoy")
    for act in (fleet.admin.grant, fleet.admin.withdraw, fleet.admin.object, fleet.admin.expire):
        with pytest.raises(Refused, match="did you mean 'annMcCoy'"):
            act("Annmccoy", "stats")
    many = "".join(f"R{number},stats,yes\n" for number in range(300))
    for rows in ("annmccoy,stats,no", f"{many}annmccoy,stats,no"):
        assert "did you mean 'annMcCoy'" in move_in(fleet, rows)["error"]
    fleet.admin.object("annMcCoy", "stats")
    fleet.admin.object("annMcCoys", "stats")
    assert move_in(fleet, many)["granted"] == 300


def test_another_unicode_form_is_a_near_miss(fleet):
    have_traffic(fleet, "zoe\u0308")
    with pytest.raises(Refused, match="did you mean"):
        fleet.admin.withdraw("Zo\u00eb", "stats")


@pytest.mark.parametrize("way", WAYS_TO_BE_KNOWN)
def test_an_id_that_is_known_itself_is_never_refused(fleet, way):
    WAYS_TO_BE_KNOWN[way](fleet, "Ann")
    fleet.admin.grant("ann", "stats", new_subject=True)
    fleet.admin.object("Ann", "stats")
    assert [one["status"] for one in fleet.admin.consents("ann")] == ["granted"]


def test_the_operator_can_say_that_it_is_another_person(fleet):
    assert "line 3" in move_in(fleet, "bob,ads,yes\nBob,ads,no")["error"]
    assert move_in(fleet, "bob,ads,yes\nBob,ads,no", new_subject=True)["withdrawn"] == 1
    words = "consent", "object", "BOB", "ads", "--data", fleet.data
    assert [veilmq(*words, *flags).returncode for flags in ([], ["--new-subject"])] == [1, 0]


@pytest.mark.parametrize(
    "name_it",
    [
        lambda fleet, purpose: fleet.purpose(purpose, "consent"),
        lambda fleet, purpose: fleet.reserve("x", purpose),
        lambda fleet, purpose: fleet.reserve("x", f"a|{purpose}"),
        lambda fleet, purpose: fleet.view(purpose, drop=["a"]),
        lambda fleet, purpose: fleet.user("lab", purposes=[purpose], password=None),
        lambda fleet, purpose: fleet.admin.grant("ann", purpose),
    ],
    ids=["catalog", "allowed", "prohibited", "view", "user", "consent"],
)
def test_a_near_miss_of_a_purpose_is_refused(fleet, name_it):
    name_it(fleet, "research/traffic")
    for typed, meant in [("research/Traffic", "research/traffic"), ("Research/new", "research/new")]:
        with pytest.raises(Refused, match=f"did you mean '{meant}'"):
            fleet.admin.withdraw("ann", typed)
    assert move_in(fleet, "ann,Research/Traffic,no")["withdrawn"] == 1
    fleet.admin.withdraw("ann", "research/health")
    fleet.admin.withdraw("ann", "RESEARCH", new_purpose=True)
    purposes = [one["purpose"] for one in fleet.admin.consents("ann")]
    assert purposes == ["RESEARCH", "research/health", "research/traffic"]


def test_a_grant_in_an_odd_spelling_can_be_withdrawn(fleet):
    fleet.admin.grant("ann", "Ads")
    fleet.purpose("ads", "consent")
    fleet.admin.withdraw("ann", "Ads")
    assert [one["status"] for one in fleet.admin.consents("ann")] == ["withdrawn"]


def test_a_withdrawal_with_a_typo_or_of_a_list_is_refused(fleet):
    fleet.purpose("statistics", "legitimate-interests")
    fleet.admin.grant("ann", "research")
    cases = {"reserch": "mean 'research'", "statisitcs": "mean 'statistics'", "research ads": "several"}
    for typed, words in cases.items():
        with pytest.raises(Refused, match=words):
            fleet.admin.withdraw("ann", typed)
        assert words in move_in(fleet, f"ann,{typed},no")["error"]
    assert move_in(fleet, "ann,market research,yes\nbob,market research,no")["withdrawn"] == 1
    fleet.admin.withdraw("ann", "market research")
    fleet.admin.withdraw("bob", "reserch")


@pytest.mark.parametrize(
    ("typed", "known", "expected"),
    [
        *((typed, "research/traffic", True) for typed in ("traffic", "research.traffic", "research/trafic")),
        ("direct_mail", "direct-mail", True),
        ("study2", "study1", False),
        ("study-b", "study-a", False),
        ("v1.12", "v11.2", False),
        ("aids", "ads", False),
        ("remarketing", "marketing", False),
    ],
)
def test_what_counts_as_a_typo(typed, known, expected):
    assert is_typo_of(typed, known) is expected


def test_an_erased_subject_s_withdrawal_stores_nothing(fleet):
    fleet.admin.grant("annabel", "ads")
    fleet.admin.erase("annabel")
    fleet.admin.withdraw("annabel", "ads")
    fleet.admin.object("annabel", "stats")
    narrower = {"subject": "annabel", "purpose": "ads/video", "act": "withdrawn"}
    assert "record this after it" in fleet.refusal("POST", "consents", narrower)
    assert (fleet.admin.consents(), fleet.files_holding("annabel")) == ([], [])


def test_a_grant_names_the_narrower_refusal_that_stays(fleet):
    fleet.admin.withdraw("ann", "ads/profiling")
    result = veilmq("consent", "grant", "ann", "ads", "--data", fleet.data)
    assert (result.returncode, "still refuses 'ads/profiling'" in result.stderr) == (0, True)


def test_a_withdrawal_that_would_miss_its_subject_or_grant_is_refused(fleet):
    fleet.admin.grant("ann", "research/traffic")
    fleet.admin.grant("ann", "ads")
    for subject, purpose, cause in [
        ("ads", "ann", "give the subject first"),
        ("ann,bob", "ads", "did you mean 'ann'"),
        ("fleet/ann", "ads", "did you mean 'ann'"),
        ("ann", "reserch", "did you mean 'research'"),
    ]:
        act = {"subject": subject, "purpose": purpose, "act": "withdrawn"}
        assert cause in fleet.refusal("POST", "consents", act)
