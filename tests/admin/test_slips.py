"""A slip in a rule is refused, and a real name that looks like one can still be given."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.process import veilmq
from tests.support.views import viewed
from veilmq.admin.policy_file.document import RuleSet
from veilmq.errors import Refusal
from veilmq.limits import Limits
from veilmq.policy.filters import read_filter, written_filter
from veilmq.policy.views.view import CompiledView, View
from veilmq.policy.wire.syntax import Syntax

EMPTY = RuleSet({}, {}, {}, {}, {})


def read(text):
    return RuleSet.read(f"version = 1\n{text}", Limits(), Syntax())


@pytest.mark.parametrize(
    "text", ["a/b, c/d", "a,b", "a/b;c/d", " a/#", "a/b ", "a/ b", "a/b a/c", "a/b\nc/d", "'a/b'", "a\u200b"]
)
def test_a_slip_in_a_filter_is_refused(text):
    with pytest.raises(Refusal):
        read_filter(text)


@given(st.text('ab/ ,"\n'))
def test_every_filter_can_be_written(topic_filter):
    assert read_filter(written_filter(topic_filter)) == topic_filter


@pytest.mark.parametrize(
    "fields",
    [{"drop": ("owner name",)}, {"keep": ("a;b",)}, {"round": (("lat=2 lon", 2),)}, {"drop": ("a=2",)}],
)
def test_a_slip_in_a_field_is_refused(fields):
    with pytest.raises(Refusal, match="several fields"):
        View("#", "p", **fields).read()


@pytest.mark.parametrize(
    ("fields", "payload", "expected"),
    [
        ({"drop": ("owner",)}, '{"Owner":1,"OWNER":2,"owner":3,"a":4}', '{"a":4}'),
        ({"drop": ("Car.Owner",)}, '{"car":{"OWNER":1},"CAR.owner":2}', '{"car":{}}'),
        ({"drop": ("A", "a.b")}, '{"a":{"b":1,"c":2}}', "{}"),
        ({"keep": ("trip.KM",)}, '{"Trip":{"km":1,"to":2}}', '{"Trip":{"km":1}}'),
        ({"round": (("lat", 1), ("LAT", 3))}, '{"Lat":1.2499,"lat":2.222}', '{"Lat":1.2,"lat":2.2}'),
        ({"drop": ('a."first name"',)}, '{"a":{"First Name":1,"name":2}}', '{"a":{"name":2}}'),
    ],
)
def test_fields_match_in_any_letter_case(fields, payload, expected):
    assert viewed(CompiledView((View("#", "p", **fields).read(),)), payload.encode()).decode() == expected


def test_the_api_refuses_slips_and_takes_real_names(fleet):
    fleet.purpose("marketing", "consent")
    fleet.purpose("market research", "consent")
    slips = [
        ("reservations", {"filter": "x", "prohibit": ["Marketing"]}, "'marketing'"),
        ("reservations", {"filter": "x", "prohibit": ["MARKETING/ads"]}, "'marketing/ads'"),
        ("reservations", {"filter": "x", "allow": ["ads"], "prohibit": ["Ads/mail"]}, "'ads/mail'"),
        ("reservations", {"filter": "x", "prohibit": ["marketing ads"]}, "several purposes"),
        ("reservations", {"filter": "x ", "allow": ["ads"]}, "a space"),
        ("views", {"filter": "x", "purpose": "Marketing", "drop": ["a"]}, "'marketing'"),
        ("views", {"filter": "x", "purpose": "ads", "round": {"lat=2 lon": 2}}, "several fields"),
        ("subjects/bindings", {"subject": "ann", "filter": "beds/7 "}, "a space"),
        ("subjects/templates", {"template": " a/{subject}/#"}, "a space"),
        ("users", {"name": "lab", "deny": ["a/b, c/d"]}, "several filters"),
        ("users", {"name": "lab", "purposes": ["a b"]}, "several purposes"),
    ]
    for path, body, words in slips:
        assert words in fleet.refusal("PUT", path, body)
    assert "several filters" in fleet.refusal("POST", "tokens", {"user": "lab", "deny": ["a/b, c/d"]})
    assert "'marketing'" in fleet.operator.publish("!RESERVE/x{a|Marketing}").properties["reason_string"]
    assert "a space" in fleet.operator.publish("!RESERVE/x {a}").properties["reason_string"]
    fleet.api("PUT", "reservations", {"filter": "zb/Room 14 Bed/#", "prohibit": ["market research/x"]})
    fleet.reserve('zb/"Bed, left"/#', "a")
    assert [one["filter"] for one in fleet.api("GET", "reservations")] == [
        "zb/Bed, left/#",
        "zb/Room 14 Bed/#",
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('reservations = [{filter = "x", prohibit = ["Ads"]}]', "'ads'"),
        ('reservations = [{filter = "x", allow = ["a b"]}]', "several purposes"),
        ('views = [{filter = "x", purpose = "Ads", drop = ["a"]}]', "'ads'"),
        ('views = [{filter = "x", purpose = "ads", drop = ["a b"]}]', "several fields"),
        ('users = [{name = "x", deny = ["a/b, c/d"]}]', "several filters"),
        ('templates = [" a/{subject}/#"]', "a space"),
    ],
)
def test_a_policy_file_with_a_slip_is_refused(text, words):
    with pytest.raises(Refusal, match=words):
        read(f'purposes = [{{path = "ads"}}]\n{text}').after(EMPTY)


def test_applying_a_file_checks_it_against_the_present_rules(fleet):
    fleet.user("lab", purposes=["a", "b"], default_purpose="b", password=None)
    text = fleet.api("GET", "policy")["toml"]
    for same in (text, text.replace('default_purpose = "b"', "")):
        assert fleet.api("POST", "policy/import", {"toml": same})["differences"] == []
    slip = '[[reservations]]\nfilter = "x"\nprohibit = ["B"]'
    assert "letter case" in fleet.refusal("POST", "policy/import", {"toml": text + slip})


def test_a_catalog_s_column_can_be_mapped(fleet, tmp_path):
    (path := tmp_path / "purposes.csv").write_text("purpose,Grundlage,Notiz\nbilling,contract,x")
    veilmq(
        "purpose",
        "import",
        path,
        "--column",
        "Grundlage=basis",
        "--ignore-column",
        "Notiz",
        "--data",
        fleet.data,
    )
    assert [one["basis"] for one in fleet.api("GET", "purposes")] == ["contract"]


def test_an_export_with_odd_names_is_read_as_it_was():
    rules = read(
        """
        reservations = [{filter = '"a, b"/#', prohibit = ["marketing ads"]}]
        views = [{filter = '"x "', purpose = "p", drop = ['"first name"']}]
        users = [{name = "x", deny = ['a/"b, c"/d']}]
        """
    )
    assert rules.users["x"].deny == ("a/b, c/d",)
    assert RuleSet.read(rules.write(), Limits(), Syntax()).after(rules) == rules


@pytest.mark.parametrize(
    ("before", "stated", "expected", "differs"),
    [
        ('["a"]', '["a", "b"]', "a", True),
        ('["a"]', '["a"], default_purpose = "a"', "a", False),
        ('["a"]', '["a"], default_purpose = ""', None, True),
        ('["a"], default_purpose = ""', '["a"]', None, False),
        ('["a", "b"], default_purpose = "b"', '["a", "b"]', "b", False),
        ('["a", "b"], default_purpose = "b"', '["a", "c"]', None, True),
    ],
)
def test_a_policy_file_keeps_a_default_purpose_that_it_does_not_mention(before, stated, expected, differs):
    present, wanted = (read(f'users = [{{name = "x", purposes = {one}}}]') for one in (before, stated))
    wanted = wanted.after(present)
    assert (wanted.users["x"].implied_purpose, wanted != present) == (expected, differs)
    assert RuleSet.read(wanted.write(), Limits(), Syntax()) == wanted


@pytest.mark.parametrize("template", ["cars/{subject}/", "bus/*/{subject}"])
def test_a_template_that_would_match_no_real_topic_is_refused(fleet, template):
    assert "double quotes" in fleet.refusal("PUT", "subjects/templates", {"template": template})


def test_a_typo_in_a_view_or_a_prohibition_is_refused(fleet):
    fleet.purpose("marketing/profiling", "consent")
    view = {"filter": "fleet/#", "purpose": "marketng", "drop": ["owner"]}
    assert "did you mean 'marketing'" in fleet.refusal("PUT", "views", view)
    reservation = {"filter": "x/#", "allow": ["marketing"], "prohibit": ["marketing/profilng"]}
    assert "did you mean 'marketing/profiling'" in fleet.refusal("PUT", "reservations", reservation)
    fleet.api("PUT", "reservations", {**reservation, "prohibit": ["ads"]})
    assert "letter case" in fleet.refusal("PUT", "reservations", {**reservation, "prohibit": ["Ads"]})
