"""No form about a person records what nobody meant, and their page says exactly what went out."""

import pytest

from tests.support.mosquitto import Mosquitto
from tests.support.process import veilmq
from tests.web.conftest import Office

RECORD, ANN = "/console/consents/record", "/console/consents/subject?name=ann"


def standing(office, subject="ann"):
    return {one["purpose"]: (one["status"], one["until"]) for one in office.admin.consents(subject)}


def check_stale_forms(one, other):
    """The forms come from one server, and are sent to the other."""
    visitor, elsewhere = one.visitor(), other.visitor()
    visitor.post(RECORD, subject="ann", purpose="ads", act="granted", source="form 7")
    grant = visitor.hidden() | {"action": "confirm"}
    assert (standing(one), elsewhere.post(RECORD, **grant)) == ({}, 303)
    visitor.get(ANN)
    withdrawal = visitor.hidden(purpose="ads")
    assert [elsewhere.post(ANN, **withdrawal, to="on") for _ in range(2)] == [303, 303]
    assert elsewhere.post(RECORD, **grant) == 409

    subject, link = one.stranger(), one.link_of("ann")
    subject.get(link)
    switch_on = subject.hidden(purpose="ads") | {"to": "on"}
    assert subject.post(link, **switch_on) == 303
    assert elsewhere.post(ANN, **withdrawal) == 400
    other.admin.withdraw("ann", "ads")
    assert (subject.post(link, **switch_on), subject.post(link, purpose="ads", to="on")) == (400, 400)
    acts = [act["act"] for act in one.api("GET", "consents/history", subject="ann")]
    assert acts == ["granted", "withdrawn"] * 2


def test_a_stale_form_records_nothing(office):
    check_stale_forms(office, office)


@pytest.mark.slow
def test_nor_does_it_on_another_gateway(serve, postgres, cleanup, tmp_path):
    shared = {
        "store": postgres.new_database(),
        "upstream": cleanup.enter_context(Mosquitto(tmp_path / "broker")).url,
    }
    one, other = Office(serve(**shared)), Office(serve(**shared))
    check_stale_forms(one, other)
    visitor = other.visitor()
    assert (visitor.get(ANN), visitor.words.count("No. Nothing went out for ads")) == (200, 2)
    assert visitor.get("/console/consents/unasked") == 200


def test_ends_outlive_a_switch_and_a_mistyped_purpose_gets_none(office):
    office.purpose("research", "consent")
    for purpose, until in ("research", "2099-01-31"), ("research/sleep", "2098-01-31"):
        office.api("POST", "consents", {"subject": "ann", "purpose": purpose, "until": until})
    before, subject, link = standing(office), office.stranger(), office.link_of("ann")
    for to in "off", "off", "on":
        subject.get(link)
        assert subject.post(link, **subject.hidden(purpose="research"), to=to) == 303
    assert standing(office) == before

    visitor, form = office.visitor(), {"subject": "ann", "act": "granted"}
    office.admin.withdraw("ann", "research")
    visitor.get(RECORD, purpose="research", **form)
    assert 'value="2099-01-31"' in visitor.text
    assert (visitor.post(RECORD, purpose="research", **form), "needs its source" in visitor.words) == (
        400,
        True,
    )
    visitor.post(RECORD, purpose="research", source="call", **form)
    assert "was to end with 2099-01-31, and this grant replaces that end" in visitor.words

    form |= {"purpose": "reserch", "source": "call"}
    assert (visitor.post(RECORD, **form), "Did you mean 'research'" in visitor.words) == (400, True)
    assert visitor.confirm(RECORD, **form, new_purpose="on") == 303
    assert (subject.get(link), "reserch" in subject.text.lower()) == (200, False)


def test_what_went_out_is_placed_by_revision(office):
    office.purpose("ads/recall", "contract")
    office.purpose("statistics", "legitimate-interests")
    office.purpose("research", "consent")
    reader, visitor = office.reader_for("ads/web"), office.visitor()

    def publish(count, *readers):
        for _ in range(count):
            office.publish("fleet/ann/km", "1")
        office.received(*readers)

    for change, count in (office.admin.grant, 1), (office.admin.withdraw, 2), (office.admin.grant, 3):
        change("ann", "ads")
        publish(count, reader)
    office.admin.withdraw("ann", "ads")
    publish(4, reader, office.reader_for("ads/recall"))
    office.api("POST", "consents", {"subject": "ann", "purpose": "statistics", "act": "objected"})
    visitor.get(ANN)
    for words in (
        "No. Nothing went out for statistics after the objection",
        "Yes. 4 messages went out for ads after the withdrawal",
        "got 4 messages for ads/recall",
        "No. Nothing went out for ads between the withdrawal",
        "Since the new grant, 3 messages went out",
        "got 3 messages for ads/web",
        "ads consent withdrawn",
        "research consent never asked",
        "statistics legitimate interests objected",
    ):
        assert words in visitor.words

    office.publish("fleet/bob/km", "1")
    office.received(reader)
    visitor.get("/console/consents/unasked")
    assert ("name=bob" in visitor.text, "name=ann" in visitor.text) == (True, False)

    assert "a phone cannot open it" in veilmq("subject", "link", "ann", "--data", office.data).stderr
    receipt = veilmq("subject", "erase", "ann", "--yes", "--data", office.data).stdout.split()
    reference = receipt[receipt.index("Reference") + 1]
    assert reference in str(office.api("GET", "audit/log"))
    assert (office.api("GET", "audit/verify")["intact"], office.files_holding("fleet/ann")) == (True, [])


def test_a_stale_retraction_or_import_changes_nothing(office):
    visitor, path = office.visitor(), "/console/bindings/unbind"
    office.admin.bind("ann", "beds/7/#")
    office.api("DELETE", "subjects/bindings", subject="ann", filter="beds/7/#")
    office.admin.bind("ann", "beds/7/#")
    visitor.get(ANN)
    chosen = visitor.text.partition("bindings/unbind?subject=ann&amp;id=")[2].partition('"')[0]
    visitor.post(path, subject="ann", id=chosen, how="retract")
    form = visitor.hidden() | {"action": "confirm"}
    assert [visitor.post(path, **form) for _ in range(2)] == [303, 409]
    assert len(office.api("GET", "subjects/export", subject="ann")["bindings"]) == 1

    path = "/console/imports/consents"
    visitor.post(path, text="subject,purpose\nann,ads")
    form = visitor.hidden() | {"action": "confirm"}
    office.admin.grant("someone else", "ads")
    assert visitor.post(path, **form) == 303
    office.api("POST", "consents/import", {"csv": "subject,purpose,status\nann,ads,no"})
    assert (visitor.post(path, **form), standing(office)) == (409, {"ads": ("withdrawn", None)})
