from datetime import UTC, datetime

import pytest

from tests.support.outside_data import DATA
from tests.support.process import veilmq
from veilmq.admin.imports.consents import ConsentFile, Layout
from veilmq.admin.imports.purposes import read_catalog_entries
from veilmq.dates import orders_that_fit, parse_time
from veilmq.errors import Refusal
from veilmq.policy.purposes.spelling import Vocabulary

CLEAN = "subject,purpose,status,until\nann,research,granted,2090-03-25\nbob,ads,withdrawn,\n"


def acts(text, order=None):
    file = ConsentFile(text, Layout(order), Vocabulary.of({"research", "ads"}), lambda *_: None)
    file.table.refuse_if_faulty()
    return [act for _, act in file.events]


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + CLEAN.replace("\n", "\r\n").replace(",", ";"),
        "sep=\t\nConsents, as of May\n\n" + CLEAN.replace(",", "\t") + "\t\t\t\n\n",
        "Purpose , Valid until,SUBJECT,Status,\nResearch,25.03.2090, ann ,Yes,\nADS,,bob,NO\n",
        'subject,purpose,status,until\n"=""ann""",research,TRUE,3/25/2090\nbob,ads,false,n/a\nbob,ads,no,\n',
    ],
)
def test_a_file_as_people_save_it_gives_what_a_clean_one_does(text):
    assert acts(text) == acts(CLEAN)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *((day, "2090-03-26 00:00") for day in ("2090-03-25", "20900325", "2090/3/25", "25 March 2090")),
        *((day, "2090-03-26 00:00") for day in ("Mar 25, 2090", "25. 3. 2090", "3/25/90")),
        *((time, "2090-03-25 13:30") for time in ("2090-03-25T14:30+01:00", "3/25/2090 1:30 PM")),
        *((time, "2090-03-25 13:30") for time in ("2090-03-25 15:30 UTC+2", "25.03.2090 13:30:00")),
        ("2090-03-25 00:00", "2090-03-25 00:00"),
        ("04/04/2090", "2090-04-05 00:00"),
    ],
)
def test_spellings_of_a_date(text, expected):
    assert f"{datetime.fromtimestamp(parse_time(text, end_of_day=True), UTC):%Y-%m-%d %H:%M}" == expected


@pytest.mark.parametrize(
    "text", ["03/04/2090", "March 2090", "45000", "2090-02-30", "2090-03-25 9:00 CST", "soon"]
)
def test_a_date_that_is_unclear_is_refused(text):
    with pytest.raises(Refusal):
        parse_time(text)


def test_the_file_or_a_flag_settles_the_order_of_day_and_month():
    assert orders_that_fit(["03/04/2090", "25/04/2090"]) == ("dmy",)
    swappable = "subject,purpose,until\nann,ads,03/04/2090\n"
    with pytest.raises(Refusal, match=r"line 2: .* could be swapped"):
        acts(swappable)
    with pytest.raises(Refusal, match="could be swapped"):
        acts(swappable + "bob,ads,25/04/2090\neve,ads,04/25/2090\n")
    assert acts(swappable, "mdy") == acts(swappable.replace("03/04/2090", "2090-03-04"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("subject,purpose,staus\nann,ads,no\n", "meant to be 'status'"),
        ("subject,purpose,agreed\nann,ads,no\n", "'agreed' is not read"),
        ("ann,ads\n", "needs a heading"),
        ("subject,purpose\n", "no rows"),
        ("subject,purpose\n1.23457E+11,ads\n", "has rounded"),
    ],
)
def test_what_might_grant_by_mistake_is_refused(text, words):
    with pytest.raises(Refusal, match=words):
        acts(text)


def test_a_bad_import_names_each_bad_row_and_changes_nothing(fleet, tmp_path):
    fleet.purpose("billing", "contract")
    rows = ["eve,ads,maybe,", ",ads,yes,", "eve,billing,no,", "ann,research,no,", "eve,a,yes,,x", "eve,b,,"]
    (path := tmp_path / "consents.csv").write_text(CLEAN + "\n".join(rows))
    result = veilmq("consent", "import", path, "--data", fleet.data)
    assert [line.split(":")[0].strip() for line in result.stderr.splitlines()[1:]] == [
        f"line {n}" for n in range(4, 10)
    ]
    assert (result.returncode, fleet.admin.consents()) == (1, [])


def test_an_import_never_overrides_a_withdrawal_made_here_unless_told_to(fleet):
    def move_in(rows, **options):
        answer = fleet.api("POST", "consents/import", {"csv": f"subject,purpose,status\n{rows}", **options})
        return {name: count for name, count in answer.items() if count and name != "notes"}

    def statuses():
        return {one["purpose"]: one["status"] for one in fleet.admin.consents("ann")}

    fleet.admin.withdraw("ann", "ads")
    fleet.admin.withdraw("ann", "research/health")
    rows = "ann,ads/email,yes\nann,research,yes\nann,tolls,no"
    assert move_in(rows, dry_run=True) == move_in(rows) == {"granted": 1, "withdrawn": 1, "skipped": 1}
    assert move_in(rows) == {"unchanged": 2, "skipped": 1}
    assert (statuses()["research/health"], "ads/email" in statuses()) == ("withdrawn", False)
    assert move_in("ann,ads,no") == {"unchanged": 1}
    assert move_in("ann,ads,yes\nann,tolls,yes") == {"granted": 1, "skipped": 1}
    for rows in ("bob,research,no", "bob,research/traffic,yes", "bob,research,no"):
        assert "unchanged" not in move_in(rows)
    assert move_in("ann,ads,yes", override_withdrawals=True) == {"granted": 1}


def test_a_plain_catalog_and_its_warnings(fleet):
    text = "Purpose;Legal basis\nbilling;Contract\nbilling/tolls;\nsafety;legitimate interest\n"
    assert fleet.api("POST", "purposes/import", {"csv": text})["added"] == 3
    assert [one["basis"] for one in fleet.api("GET", "purposes")] == [
        "contract",
        "contract",
        "legitimate-interests",
    ]
    assert "line 5" in fleet.refusal("POST", "purposes/import", {"csv": text + "ads;because\n"})
    assert (
        "Did you mean 'billing'?" in veilmq("consent", "grant", "ann", "biling", "--data", fleet.data).stderr
    )


def test_a_class_stands_under_its_first_parent():
    rows = [
        "Purpose,class,",
        "A,class,x#Purpose",
        "B,class,x#Purpose",
        "C,class,x#B;x#A",
        "hasPurpose,property,",
    ]
    listings, notes = read_catalog_entries("\n".join(["term,type,hasbroader", *rows]), {})
    assert ([one.path for one in listings], len(notes)) == (["A", "B", "B/C"], 1)
    with pytest.raises(Refusal, match="circle"):
        read_catalog_entries("term,dpvtype,hasbroader\nA,Purpose,B\nB,Purpose,A", {})


@pytest.mark.outside_data
def test_the_data_privacy_vocabulary():
    listings, _ = read_catalog_entries((DATA / "dpv-2.3-purposes.csv").read_text(), {})
    paths = {one.path for one in listings}
    assert len(paths) == 121
    assert {"Marketing/Advertising", "ResearchAndDevelopment/AcademicResearch"} <= paths
