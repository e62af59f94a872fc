"""What a page must not do behind its reader's back."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.mosquitto import Mosquitto
from tests.support.process import veilmq
from tests.web.conftest import Office
from veilmq.web.console import guard


def form_of(visitor, path, **query):
    assert visitor.get(path, **query) == 200
    return {**query, "was": re.search(r'name="was" value="(\w*)"', visitor.text)[1]}


def test_a_subject_s_erasure_opens_none_of_their_bound_topics(office):
    office.purpose("statistics", "legitimate-interests")
    office.api("PUT", "subjects/bindings", {"subject": "boris", "filter": "cars/7/#"})
    readers = [office.reader(f"!AP/cars/HASH{{{purpose}}}") for purpose in ("marketing", "statistics")]
    visitor, link = office.stranger(), office.link_of("boris")
    visitor.get(f"{link}/erase")
    assert visitor.post(f"{link}/erase", sure="on") == 200
    office.publish("cars/7/position", "here")
    assert (office.received(*readers), office.files_holding("boris")) == ([[], []], [])
    assert office.api("GET", "audit/verify")["intact"]


def test_a_double_click_on_erase_keeps_the_receipt(office):
    office.admin.grant("ann", "ads")
    reader = office.reader_for("ads")
    office.publish("fleet/ann/km", "1")
    assert office.received(reader) == ["1"]
    link, other_link = office.link_of("ann"), office.link_of("ann")

    def click(visitor):
        return visitor.post(f"{link}/erase", sure="on"), "Someone with no login" in visitor.text

    visitors = [office.stranger() for _ in range(3)]
    assert [visitor.get(f"{link}/") for visitor in visitors] == [200] * 3
    with ThreadPoolExecutor() as pool:
        assert [*pool.map(click, visitors[:2]), click(visitors[2])] == [(200, True)] * 3
    assert [visitors[0].get(path) for path in (link, f"{link}/download", f"{other_link}/erase")] == [403] * 3


def test_a_subject_sees_what_an_observing_server_let_pass(serve):
    office = Office(serve(observe=True))
    reader, visitor = office.reader("fleet/#"), office.stranger()
    office.publish("fleet/ann/km", "1")
    assert office.received(reader) == ["1"]
    assert visitor.get(office.link_of("ann")) == 200
    assert "No purpose was stated" in visitor.text
    assert office.visitor().get("/console/consents/subject", name="ann") == 200


def test_a_switch_spares_a_narrower_no_and_names_what_goes_on(office):
    office.purpose("marketing", "consent")
    office.purpose("marketing/recall", "contract")
    office.admin.withdraw("ann", "marketing/partners")
    visitor, link = office.stranger(), office.link_of("ann")
    visitor.get(link)
    visitor.post(link, **visitor.hidden(purpose="marketing"), to="on")
    assert [row["status"] for row in office.admin.consents("ann")] == ["granted", "withdrawn"]
    visitor.get(link)
    visitor.post(link, **visitor.hidden(purpose="marketing"), to="off")
    visitor.get(visitor.headers["location"])
    assert "apart from marketing/recall" in visitor.text


def test_made_up_purposes_count_under_the_one_that_was_allowed(office):
    office.admin.grant("ann", "ads")
    readers, visitor = [office.reader_for(f"ads/{number}") for number in range(3)], office.stranger()
    office.publish("fleet/ann/km", "1")
    assert office.received(*readers) == [["1"]] * 3
    visitor.get(office.link_of("ann"))
    assert (visitor.text.count('role="switch"'), "got 3 messages" in visitor.text) == (1, True)


def test_a_link_cannot_keep_the_store_busy(office, monkeypatch):
    monkeypatch.setattr(guard, "MAX_VISITS_A_MINUTE", 2)
    visitor, link = office.stranger(), office.link_of("ann")
    assert 429 in [visitor.get(link) for _ in range(6)]
    assert visitor.get(office.link_of("bob")) == 200


def test_a_stale_form_undoes_no_suspension_or_removal(office):
    office.user("lab")
    visitor, path = office.visitor(), "/console/users/edit"
    form = form_of(visitor, path, name="lab") | {"status": "active", "action": "save"}
    office.set_status("lab", "suspended")
    assert (visitor.post(path, **form), office.api("GET", "users")[0]["status"]) == (400, "suspended")
    office.api("DELETE", "users", name="lab")
    assert (visitor.post(path, **form), office.api("GET", "users")) == (404, [])


def test_a_refused_removal_shows_the_rule_as_it_stands(office):
    office.user("lab", publish=["heat/#"])
    office.set_status("lab", "revoked")
    visitor, path = office.visitor(), "/console/users/edit"
    assert visitor.post(path, **form_of(visitor, path, name="lab"), action="remove", sure="yes") == 400
    assert "heat/#" in visitor.text


def test_a_misspelt_purpose_is_pointed_out(office):
    office.purpose("marketing", "consent")
    visitor = office.visitor()
    visitor.post(
        "/console/consents/record", subject="ann", purpose="marketng", act="withdrawn", action="save"
    )
    assert "Did you mean" in visitor.text
    visitor.post("/console/reservations/edit", new="yes", filter="a", prohibit="marketng", action="save")
    assert ("did you mean" in visitor.text, office.api("GET", "reservations")) == (True, [])


def test_a_preview_vouches_only_for_what_it_showed(office):
    office.purpose("billing", "contract")
    visitor, statuses = office.visitor(), []
    previewed = ""
    for topic_filter in "a", "b", "b":
        form = {
            "new": "yes",
            "filter": topic_filter,
            "allow": "uncatalogued",
            "action": "save",
            "previewed": previewed,
        }
        statuses.append(visitor.post("/console/reservations/edit", **form))
        previewed = "".join(re.findall(r'name="previewed" value="(\w+)"', visitor.text))
    assert statuses == [200, 200, 303]


def test_a_template_is_refused_as_a_reservation(office):
    form = {"new": "yes", "filter": "fleet/{subject}/#", "action": "save"}
    assert office.visitor().post("/console/reservations/edit", **form) == 400
    assert "is for templates" in office.refusal("PUT", "reservations", {"filter": form["filter"]})


def test_fields_with_commas_between_them_are_each_dropped(office):
    view = {"filter": "heat/#", "purpose": "research"}
    assert "several fields" in office.refusal("PUT", "views", view | {"drop": ["lat, lon"]})
    assert (
        office.visitor().post("/console/views/edit", new="yes", drop="lat, lon", action="save", **view) == 303
    )
    reader = office.reader("!AP/heat/HASH{research}")
    office.publish("heat/1", '{"lat": 1, "lon": 2, "km": 3}')
    assert office.received(reader) == ['{"km":3}']


def test_no_withdrawal_is_previewed_that_would_be_refused(office):
    office.purpose("billing", "contract")
    form = {"subject": "ann", "purpose": "billing", "act": "withdrawn", "action": "preview"}
    assert office.visitor().post("/console/consents/record", **form) == 400


def test_a_subject_with_no_record_is_pointed_out(office):
    office.admin.grant("ann", "ads")
    visitor = office.visitor()
    for name, is_doubted in ("ann", False), ("anne", True):
        visitor.get("/console/consents/subject", name=name)
        said = veilmq("subject", "link", name, "--data", office.data).stderr
        assert ["check the spelling" in text for text in (visitor.text, said)] == [is_doubted] * 2


def test_a_link_for_a_near_miss_is_refused_unless_it_is_another_person(office):
    office.admin.grant("annika", "ads")
    visitor, path = office.visitor(), "/console/consents/link?name=Annika"
    assert "did you mean 'annika'" in veilmq("subject", "link", "Annika", "--data", office.data).stderr
    assert visitor.post(path, action="make") == 400
    assert ("did you mean" in visitor.text, 'name="new_subject"' in visitor.text) == (True, True)
    assert ("/my/" in visitor.text, office.files_holding("Annika")) == (False, [])
    assert (visitor.post(path, action="make", new_subject="on"), "/my/" in visitor.text) == (200, True)


@pytest.mark.parametrize(("method", "target"), [("OPTIONS", "*"), ("GET", "/my/"), ("GET", "/my/%00/")])
def test_an_odd_target_is_refused(office, method, target):
    assert office.stranger().ask(method, target) in (401, 403)


def test_a_preview_finds_the_sessions_that_only_the_store_has(serve, postgres, cleanup, tmp_path):
    upstream = cleanup.enter_context(Mosquitto(tmp_path / "mosquitto")).url
    shared = {"store": postgres.new_database(), "upstream": upstream}
    one, other = Office(serve(**shared)), serve(**shared)
    filters = {"wide": "+/1/#", "exact": "heat/1/a", "group": "$share/g/heat/#", "apart": "heat/2/#"}
    for client_id, topic_filter in filters.items():
        other.reader(topic_filter, client_id=client_id, persistent=True)
    visitor = one.visitor()
    visitor.post("/console/reservations/edit", new="yes", filter="heat/1/+", action="preview")
    assert sorted(re.findall(r"<strong>(\w+)</strong>", visitor.text)) == ["exact", "group", "wide"]


def test_a_reader_whose_rights_are_in_a_token_is_listed_and_explained(office):
    office.admin.grant("ann", "research")
    office.user("car", publish=["#"])
    office.api("PUT", "reservations", {"filter": "fleet/#", "allow": ["research"]})
    office.user("lab")
    token = office.token("lab", subscribe=["fleet/#"], purposes=["research"])
    reader = office.login("lab", token, client_id="lab-1")
    assert reader.subscribe("fleet/#") == [1]
    office.login("car").publish("fleet/ann/km", "7")
    assert reader.message().payload == b"7"

    visitor = office.visitor()
    assert visitor.get("/console/clients", q="lab-1") == 200
    assert "fleet/# for research" in visitor.words
    assert 'href="/console/explain?client_id=lab-1"' in visitor.text
    for subject, answer in ("ann", "Delivered:"), ("bob", "Withheld:"):
        assert visitor.get("/console/explain", topic=f"fleet/{subject}/km", client_id="lab-1") == 200
        assert answer in visitor.words
        assert "lab may read this topic, by its token" in visitor.words


def test_the_list_of_views_flags_a_field_that_matches_no_recent_payload(office):
    office.view("ads", drop=["lat"])
    office.view("research", drop=["lat", "lno"])
    visitor = office.visitor()
    assert (visitor.get("/console/views"), "no recent payload" in visitor.words) == (200, False)
    office.publish("fleet/ann/gps", '{"lat": 1, "lon": 2}')
    assert visitor.get("/console/views") == 200
    assert re.findall(r"The field (\S+) matches no recent payload \(1 tried\)", visitor.words) == ["lno"]
    assert visitor.words.index("research") < visitor.words.index("The field lno")
