"""An import reads every column, or the operator says what to do with it."""

import pytest

from tests.support.process import veilmq
from veilmq.admin.imports.consents import ConsentFile, Layout
from veilmq.admin.imports.purposes import read_catalog_entries
from veilmq.admin.imports.table import Headings
from veilmq.errors import Refusal
from veilmq.policy.consent.states import ConsentAction
from veilmq.policy.purposes.spelling import Vocabulary

GERMAN = "subject;purpose;Einwilligung\nR001;research;nein\nR002;research;ja\n"


def deeds(text, mapped=None, ignored=(), status=None):
    layout = Layout(None, Headings(mapped or {}, ignored), status)
    file = ConsentFile(text, layout, Vocabulary(), lambda *_: None)
    file.table.refuse_if_faulty()
    return [act.deed for _, act in file.events]


def test_an_unread_column_fails_the_import_until_it_is_mapped(fleet, tmp_path):
    (path := tmp_path / "consents.csv").write_text(GERMAN)
    result = veilmq("consent", "import", path, "--data", fleet.data)
    assert (result.returncode, fleet.admin.consents()) == (1, [])
    assert "'Einwilligung' is not read" in result.stderr
    veilmq("consent", "import", path, "--column", "Einwilligung=status", "--data", fleet.data)
    assert [one["status"] for one in fleet.admin.consents()] == ["withdrawn", "granted"]
    flags = "--ignore-column", "einwilligung", "--status", "withdrawn"
    veilmq("consent", "import", path, *flags, "--data", fleet.data)
    assert [one["status"] for one in fleet.admin.consents()] == ["withdrawn", "withdrawn"]


@pytest.mark.parametrize("words", ["Nein JA", "non oui", "no Sí", "NÃO sim", "nie tak", "FALSCH WAHR"])
def test_no_and_yes_in_other_languages(words):
    no, yes = words.split()
    text = f"Person,Zweck,\na,p,{no}\nb,p,{yes}"
    assert deeds(text, {"person": "subject", "Zweck": "Purpose", "3": "status"}) == ["withdrawn", "granted"]


def test_a_plain_list_grants_and_an_ignored_column_is_not_read():
    assert deeds("subject,purpose,,\na,p,,") == ["granted"]
    assert deeds("subject,purpose,State,ok\na,p,Ohio,no", {"ok": "status"}, ["state"]) == ["withdrawn"]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("subject,purpose,agreed\na,p,", {}, "'agreed' is not read"),
        ("subject,purpose,status,revoked on\na,p,yes,2024-01-01", {}, "'revoked on' is not read"),
        ("subject,purpose,\n" + "a,p,\n" * 2000 + "b,p,no", {}, "column 3 is not read"),
        ("subject,purpose\na,p,no", {}, "more cells"),
        (GERMAN, {"mapped": {"Einwiligung": "status"}}, "has no column 'einwiligung'"),
        (GERMAN, {"mapped": {"status": "Einwilligung"}}, "file's heading first"),
        (GERMAN, {"mapped": {"Einwilligung": "status"}, "ignored": ["Einwilligung"]}, "two meanings"),
        (
            GERMAN,
            {"mapped": {"Einwilligung": "status"}, "status": ConsentAction.GRANTED},
            "leave out --status",
        ),
        (GERMAN, {"status": ConsentAction.GRANTED}, "is not read"),
        (GERMAN + "R003;research;vielleicht", {"mapped": {"Einwilligung": "status"}}, "line 4"),
        ("subject,purpose,opt_out\na,p,yes", {"mapped": {"opt_out": "status"}}, "may mean no"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "",
)
def test_what_might_grant_by_mistake_is_refused(text, options, words):
    with pytest.raises(Refusal, match=words):
        deeds(text, **options)


@pytest.mark.parametrize("heading", ["Rechtsgrundlage", "type"])
def test_a_catalog_s_unread_column_is_refused(heading):
    text = f"purpose,{heading},description\nbilling,contract,Invoices"
    with pytest.raises(Refusal, match=f"'{heading}' is not read"):
        read_catalog_entries(text, {})
    assert read_catalog_entries(text, {}, Headings({heading: "basis"}))[0][0].basis == "contract"
