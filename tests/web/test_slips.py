"""The console's forms refuse what the API refuses."""

import re

import pytest

from tests.web.test_pages import form_of


@pytest.mark.parametrize(
    ("section", "form", "words"),
    [
        ("views", {"filter": "x", "purpose": "ads", "round": "lat=2 lon=2"}, "several fields"),
        ("views", {"filter": "x", "purpose": "ads", "drop": "owner name"}, "several fields"),
        ("views", {"filter": "x", "purpose": "Ads", "drop": "owner"}, "letter case"),
        ("reservations", {"filter": "x", "prohibit": "marketing ads"}, "several purposes"),
        ("reservations", {"filter": "a/b, c/d", "prohibit": "ads"}, "several filters"),
        ("users", {"name": "lab", "deny": "a/b, c/d"}, "several filters"),
        ("users", {"name": "lab", "purposes": "ads", "default_purpose": "x"}, "may declare"),
    ],
)
def test_a_slip_in_a_rule_is_refused(office, section, form, words):
    office.purpose("ads", "consent")
    visitor = office.visitor()
    assert visitor.post(f"/console/{section}/edit", new="yes", action="save", **form) == 400
    assert (words in visitor.text, office.api("GET", section)) == (True, [])


def test_quoted_names_are_saved_and_shown_again(office):
    visitor, path = office.visitor(), "/console/views/edit"
    assert visitor.post(path, new="yes", action="save", filter='"a, b"/#', purpose="p", drop='"x y"') == 303
    form = form_of(visitor, path, filter="a, b/#", purpose="p")
    assert "&#34;x y&#34;" in visitor.text
    assert visitor.post(path, **form, action="save", keep='"x y"') == 303
    assert [(one["filter"], one["keep"]) for one in office.api("GET", "views")] == [("a, b/#", ["x y"])]


def test_a_near_miss_of_a_subject_needs_a_tick(office):
    office.admin.grant("ann", "ads")
    visitor, form = office.visitor(), {"subject": "Ann", "purpose": "ads", "action": "save"}
    assert visitor.post("/console/consents/subject?name=Ann", purpose="ads", to="off") == 400
    assert visitor.post("/console/consents/record", **form) == 400
    assert ('name="new_subject"' in visitor.text, office.admin.consents("Ann")) == (True, [])
    visitor.confirm("/console/consents/record", **form, new_subject="on")
    assert [one["status"] for one in office.admin.consents("Ann")] == ["withdrawn"]


def test_the_default_purpose_in_a_user_s_form(office):
    office.user("lab", purposes=["a"], password=None)
    visitor, path = office.visitor(), "/console/users/edit"
    for purposes, typed, expected in [("a, b", "a", "a"), ("b", "a", "b"), ("b", "", None), ("b", "b", "b")]:
        form = form_of(visitor, path, name="lab")
        form |= dict(re.findall(r'name="(shown_default)" value="(\w*)"', visitor.text))
        assert visitor.post(path, **form, action="save", purposes=purposes, default_purpose=typed) == 303
        assert office.api("GET", "users")[0]["default_purpose"] == expected
