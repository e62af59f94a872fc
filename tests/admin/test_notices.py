"""A consent records its notice, and a subject's page speaks their language."""

import pytest

from tests.web.conftest import Office
from veilmq.config.page_text import ENGLISH, file_to_translate, read_translations
from veilmq.errors import Refused, SettingsError
from veilmq.policy.consent.languages import best_language


def evidence(office, subject):
    return {one["purpose"]: (one["status"], one["notice"]) for one in office.admin.consents(subject)}


def test_notices_have_versions_and_can_end_grants(serve, tmp_path):
    words = tmp_path / "words.toml"
    words.write_text('[de]\ntitle = "<b>Ihre Daten"\nerror_notice = "Neuer Hinweis"\n')
    office = Office(serve(page_text_file=words))
    admin = office.admin
    for purpose in "research", "research/sleep", "research/diet":
        office.purpose(purpose, "consent")
    added = [("<i>One", "en"), ("Eins", "DE"), ("<i>One\r\n", "en")]
    assert [admin.add_notice("research", text, language=code)["version"] for text, code in added] == [1, 1, 1]
    admin.add_notice("research/diet", "Food")
    admin.grant("ann", "research", given="2020-02-03")
    admin.grant("ann", "research/diet")
    first = admin.history("ann")[0]
    assert (first["notice"], first["given"]) == (1, "2020-02-03T00:00:00Z")

    page, link = office.stranger(), office.link_of("bob")
    page.get(link)
    assert "&lt;i&gt;One" in page.text
    page.ask("GET", link, **{"Accept-Language": "fr, de-AT;q=0.8, en;q=0.5"})
    assert all(one in page.words for one in ("<b>Ihre Daten", "Eins", "Your rights"))
    stale = page.hidden(purpose="research") | {"to": "on", "csrf": page.csrf}
    assert page.post(link, **page.hidden(purpose="research/sleep"), to="on") == 303
    assert [(one["notice_of"], one["language"]) for one in admin.consents("bob")] == [("research", "de")]
    admin.add_notice("research", "Two")
    page.get(link)
    stale["seen"] = page.hidden(purpose="research")["seen"]
    assert (page.ask("POST", link, stale, **{"Accept-Language": "de"}), "Neuer Hinweis" in page.words) == (
        400,
        True,
    )

    assert admin.add_notice("research", "Three", requires_new_consent=True)["ended"] == 2
    ended = {"research": ("expired", 1), "research/diet": ("granted", 1)}
    for old in {"notice": 2}, {"given": "2020-02-03"}:
        with pytest.raises(Refused, match="requires new consent"):
            admin.grant("ann", "research", **old)
    rows = "subject,purpose,notice,given\nann,research,1,\nbob,research,,\ncy,research,3,2021-01-01\n"
    assert office.api("POST", "consents/import", {"csv": rows})["skipped"] == 2
    assert (evidence(office, "ann"), evidence(office, "cy")) == (ended, {"research": ("granted", 3)})
    admin.add_notice("research/diet", "More food", requires_new_consent=True)
    admin.grant("ann", "research")
    assert evidence(office, "ann") == {"research": ("granted", 3), "research/diet": ("expired", 1)}
    assert [one["text"] for one in admin.notices("research/sleep")] == ["<i>One", "Eins", "Two", "Three"]

    visitor = office.visitor()
    assert (
        visitor.confirm("/console/purposes/notices/add", purpose="research", language="de", text="Drei")
        == 303
    )
    assert (
        visitor.get("/console/purposes/notices", purpose="research"),
        "Version 3, de" in visitor.words,
    ) == (200, True)
    assert visitor.confirm("/console/consents/restrict", subject="bob") == 303
    assert (visitor.get("/console/consents/subject", name="bob"), "Restricted since" in visitor.words) == (
        200,
        True,
    )
    assert (page.get(link), "has been restricted" in page.words) == (200, True)


@pytest.mark.parametrize(
    ("header", "best"),
    [
        ("de-CH,en;q=0.9", "de"),
        ("pt", "pt-br"),
        ("de;q=0.1, EN", "en"),
        ("de-AT,de;q=0", None),
        ("*;;", None),
    ],
)
def test_the_browser_chooses_the_language(header, best):
    assert best_language(header, ["en", "de", "pt-br"]) == best


def test_a_faulty_translation_is_refused(tmp_path):
    path = tmp_path / "words.toml"
    path.write_text(file_to_translate("de"), "utf-8-sig")
    assert read_translations(path) == {"de": ENGLISH}
    for entry, fault in (
        ('about = "Über {Person}"', "{subject}"),
        ('titel = "x"', "not on the page"),
        ("on = 1", "quotes"),
    ):
        path.write_text(f"[de]\n{entry}")
        with pytest.raises(SettingsError, match=fault):
            read_translations(path)
