"""What the pages say of unassigned topics, narrower refusals, removed views and erasures."""

import re
from html import unescape

import pytest

from tests.support.waiting import eventually
from tests.web.test_pages import form_of
from veilmq.admin.erasure.leftovers import Leftovers
from veilmq.web.console import flows


def switches(visitor):
    """Each purpose's state, and what a press on its switch would ask for."""
    found = re.findall(r'aria-label="([^"]+)" name="to"\s+value="(\w+)"[^>]*>([^<]+)<', visitor.text)
    return {purpose: (state, to) for purpose, to, state in found}


def switch(visitor, link, purpose, to):
    assert visitor.post(link, **visitor.hidden(purpose=purpose), to=to) == 303
    visitor.get(visitor.headers["location"])


def erase_by_link(office, subject):
    visitor, link = office.stranger(), office.link_of(subject)
    visitor.get(f"{link}/erase")
    assert visitor.post(f"{link}/erase", sure="on") == 200
    return visitor


def test_what_an_erasure_left_stays_on_the_first_page_until_it_is_dealt_with(office):
    for name in "car-ann", "van-ann":
        office.user(name, publish=["heat/#"])
    subject = erase_by_link(office, "ann")
    assert ("still hold your id" in subject.words, "car-ann" in subject.words) == (True, False)
    visitor = office.visitor()
    assert re.findall(r"The user (\S+)", visitor.words) == ["car-ann", "van-ann"]
    first = re.search(r'name="leftover" value="(\w+)"', visitor.text)[1]
    assert [visitor.post("/console/leftovers", leftover=first) for _ in range(2)] == [303, 404]
    visitor.get("/console/")
    assert re.findall(r"The user (\S+)", visitor.words) == ["van-ann"]
    office.api("DELETE", "users", name="van-ann")
    visitor.get("/console/")
    assert "Left by an erasure" not in visitor.words
    assert [user["name"] for user in office.api("GET", "users")] == ["car-ann"]


def test_refreshes_share_one_reading_of_the_leftovers(office, monkeypatch):
    office.user("car-ann")
    visitor, readings, pending = office.visitor(), [], Leftovers.pending
    monkeypatch.setattr(Leftovers, "pending", lambda self: readings.append(self) or pending(self))
    refresh = unescape(re.search(r'data-live="([^"]+)"', visitor.text)[1])
    office.admin.erase("ann")
    monkeypatch.setattr(flows, "KEPT_SECONDS", 3600)
    assert ([visitor.get(refresh) for _ in range(3)], readings) == ([200] * 3, [])
    monkeypatch.setattr(flows, "KEPT_SECONDS", 0)
    visitor.get(refresh)
    assert "The user car-ann" in visitor.words


def test_the_first_page_lists_only_the_first_of_many(office):
    office.admin.bind("bob", "beds/0/#")
    for number in range(1, 13):
        office.api("PUT", "reservations", {"filter": f"cars/ann-{number}", "allow": ["billing"]})
    office.admin.erase("ann")
    for number in range(1, 13):
        office.publish(f"beds/{number}/pulse", "60")
    visitor = office.visitor()
    assert [visitor.text.count(one) for one in ('name="leftover"', "explain/unassigned")] == [10, 10]
    assert ("There are 12 in all" in visitor.words, "the busiest 10" in visitor.words) == (True, True)


@pytest.mark.parametrize("is_reserved", [True, False])
def test_an_unassigned_topic_leads_to_its_next_step_until_it_is_bound(office, is_reserved):
    office.purpose("care", "contract")
    if is_reserved:
        office.api("PUT", "reservations", {"filter": "beds/#", "allow": ["care", "research"]})
    else:
        office.reader("!AP/beds/HASH{research}")
    office.admin.bind("ann", "beds/7/#")
    office.publish("beds/8/pulse", "60")
    visitor = office.visitor()
    if not is_reserved:
        eventually(lambda: visitor.get("/console/") and "The topic is unassigned" in visitor.words)
    assert "beds/8/pulse1 message" in visitor.words
    assert visitor.get(re.search(r'href="([^"]+/unassigned[^"]+)"', visitor.text)[1]) == 303
    visitor.get(visitor.headers["location"])
    assert "someone who would refuse the purpose 'research'" in visitor.words
    assert "Next step: say whose it is with veilmq subject bind SUBJECT beds/8/pulse, or" in visitor.words
    office.admin.bind("bob", "beds/8/#")
    visitor.get("/console/")
    assert "Unassigned topics" not in visitor.words


def test_each_closing_has_its_reason_and_next_step(office):
    office.admin.bind("ann", "beds/7/#")
    office.admin.unbind("ann", "beds/7/#")
    office.api("PUT", "reservations", {"filter": "fleet/#", "allow": ["ads", "study"], "prohibit": ["ads/x"]})
    office.admin.grant("ann", "study")
    office.admin.withdraw("ann", "study/sleep")
    office.view("study", "heat/#", drop=["owner"])
    visitor = office.visitor()
    for topic, purpose, reason, step in (
        ("beds/7/pulse", "", "the topic was bound to a subject", "say whose it is"),
        ("heat/1", "", "the topic has a view", "let the reader declare a purpose, or"),
        ("fleet/ann/km", "ads", "a part of the purpose 'ads'", "let the reader declare a purpose below"),
        ("fleet/ann/km", "study", "the subject has withdrawn from a part", "'study/sleep' needs a grant"),
    ):
        visitor.get("/console/explain", topic=topic, purpose=purpose)
        assert f"Withheld: {reason}" in visitor.words
        assert f"Next step: {step}" in visitor.words
        assert not re.search("None|`", visitor.words)


@pytest.mark.parametrize(
    ("answer", "done", "payload"),
    [({}, "Removed", '{"km":3}'), ({"retract": "on"}, "Retracted", '{"lat":1,"km":3}')],
)
def test_a_removed_view_holds_unless_it_is_retracted(office, answer, done, payload):
    office.view("research", "heat/#", drop=["lat"])
    office.publish("heat/1", '{"lat":1,"km":3}', retain=True)
    visitor, path = office.visitor(), "/console/views/edit"
    form = form_of(visitor, path, filter="heat/#", purpose="research") | {"action": "remove"}
    assert visitor.post(path, **form) == 200
    assert ("goes on holding" in visitor.words, 'name="retract"' in visitor.text) == (True, True)
    assert visitor.post(path, **form, sure="yes", **answer) == 303
    visitor.get(visitor.headers["location"])
    assert f"{done} the view on heat/# for research" in visitor.words
    assert office.received(office.reader("!AP/heat/HASH{research}")) == [payload]


@pytest.mark.parametrize("basis", ["consent", "legitimate-interests"])
def test_a_subject_s_switch_says_which_narrower_refusal_is_in_the_way(office, basis):
    office.purpose("ads", basis)
    office.admin.withdraw("ann", "ads/partners")
    office.admin.withdraw("ann", "ads/mail")
    office.admin.grant("ann", "ads/mail")
    readers = office.reader_for("ads"), office.reader_for("ads/web")
    visitor, link = office.stranger(), office.link_of("ann")
    visitor.get(link)

    def flowing():
        office.publish("fleet/ann/km", "1")
        return list(map(bool, office.received(*readers)))

    switch(visitor, link, "ads", "on")
    assert (switches(visitor)["ads"], flowing()) == (("Partly on", "off"), [False, True])
    assert ("Switched off: Ads: partners. So" in visitor.words, "Done" in visitor.words) == (True, False)
    switch(visitor, link, "ads", "off")
    assert (switches(visitor)["ads"], flowing()) == (("Off", "on"), [False, False])
    switch(visitor, link, "ads", "on")
    switch(visitor, link, "ads/partners", "on")
    assert (switches(visitor)["ads"], flowing()) == (("On", "off"), [True, True])
    assert "Switched off" not in visitor.words


def test_the_operator_can_withdraw_a_grant_that_a_narrower_refusal_closes(office):
    office.admin.grant("ann", "ads")
    office.admin.withdraw("ann", "ads/partners")
    office.reader_for("ads")
    visitor, path = office.visitor(), "/console/consents/subject?name=ann"
    visitor.get(path)
    assert (
        "Refused: ads/partners. So a reader that declares ads itself gets nothing. in part" in visitor.words
    )
    assert 'aria-label="Withdraw ads"' in visitor.text
    assert visitor.post(path, **visitor.hidden(purpose="ads")) == 303
    assert [row["status"] for row in office.admin.consents("ann")] == ["withdrawn"] * 2
    visitor.confirm("/console/consents/record", subject="ann", purpose="ads", act="granted", source="call")
    visitor.get(path)
    assert "still refuses 'ads/partners'" in visitor.words


def test_no_page_or_link_brings_an_erased_id_back(office):
    office.purpose("ads", "legitimate-interests")
    office.admin.grant("annika", "ads")
    visitor, link = office.visitor(), office.link_of("annika")
    assert "still hold your id" not in erase_by_link(office, "annika").words
    assert [visitor.get(link + page) for page in ("", "/download", "/erase")] == [403] * 3
    for page in (
        "consents?q=annika",
        "audit?q=annika",
        "explain?topic=fleet/annika/km&purpose=ads",
        "consents/record?subject=annika",
        "consents/subject?name=annika",
    ):
        assert visitor.get(f"/console/{page}") == 200
    assert "This subject was erased" in visitor.words
    assert visitor.post("/console/consents/link?name=annika", action="make", new_subject="on") == 400
    assert "was erased" in office.refusal("POST", "subjects/link", {"subject": "annika"})
    assert office.api("GET", "audit/verify")["intact"]
    assert office.files_holding("annika") == []
    office.admin.grant("annika", "ads")
    assert visitor.get(office.link_of("annika")) == 200


def test_payload_rules_are_edited_and_tried(office):
    visitor = office.visitor()
    field = {"filter": "ble", "id": "mac", "each": "."}
    view = {"filter": "ble", "purpose": "ads", "round_time": "at=1h", "pseudonymise": "mac"}
    for section, form in ("subject_fields", field), ("views", view):
        assert visitor.post(f"/console/{section}/edit", new="yes", action="save", **form) == 303
    office.admin.bind("ann", device="AA:01")
    office.admin.grant("ann", "ads")
    visitor.post(
        "/console/explain?topic=ble&purpose=ads", payload='[{"mac":"AA:01","at":3601},{"mac":"AA:02"}]'
    )
    [known_as] = office.admin.pseudonyms("ann", reader="anonymous")
    assert f'The reader gets ble [{{"mac":"{known_as["pseudonym"]}","at":3600}}]' in visitor.words
    visitor.get("/console/consents/subject", name="ann")
    assert "the device AA:01" in visitor.words
