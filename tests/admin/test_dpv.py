"""Made-up files in the layout of the Data Privacy Vocabulary."""

from itertools import permutations

import pytest

from tests.support.process import veilmq
from veilmq.admin.imports.purposes import read_catalog_entries
from veilmq.errors import Refusal


def vocabulary(*classes):
    def iris(names):
        return ";".join(f"https://w3id.org/dpv{name}" for name in names.split())

    rows = (
        f"{name.partition('#')[2]},class,{iris(name)},About {name},{iris(kind)},{iris(parents)}"
        for name, kind, parents in classes
    )
    return "\n".join(["term,type,iri,definition,dpvtype,hasbroader", *rows])


CORE = vocabulary(
    ("#Purpose", "", ""),
    ("#Service", "#Purpose", "#Purpose"),
    ("#Repair", "#Purpose", "#Service"),
    ("#Duty", "#Purpose", "#Law"),
    ("#Law", "", ""),
    ("#Controller", "", "#Entity"),
    ("#Checklist", "#Measure", "#Service"),
)
FARM = vocabulary(
    ("/sector/farm#Repair", "#Purpose", "#Repair"),
    ("/sector/farm#Fences", "#Purpose", "#Undefined /sector/farm#Repair"),
    ("/sector/farm#Tractor", "", "#Technology"),
)
SEA = vocabulary(
    ("/sector/sea#Repair", "", "#Repair"),
    ("/sector/sea#Nets", "#Purpose", "/sector/farm#Fences /sector/sea#Repair"),
)
ACT = vocabulary(("/legal/act#Fences", "#Purpose", "/sector/farm#Fences"))
EXPECTED = {
    "Duty": "About #Duty",
    "Service": "About #Service",
    "Service/Repair": "About #Repair",
    "Service/Repair/sector-farm:Repair": "About /sector/farm#Repair",
    "Service/Repair/sector-farm:Repair/Fences": "About /sector/farm#Fences",
    "Service/Repair/sector-farm:Repair/Fences/legal-act:Fences": "About /legal/act#Fences",
    "Service/Repair/sector-sea:Repair": "About /sector/sea#Repair",
    "Service/Repair/sector-sea:Repair/Nets": "About /sector/sea#Nets",
}


def imported(*commands):
    catalog = {}
    for files in commands:
        catalog |= {entry.path: entry for entry in read_catalog_entries(files, catalog)[0]}
    return {path: entry.description for path, entry in catalog.items()}


def test_order_and_repetition_do_not_matter():
    for files in permutations([CORE, FARM, SEA, ACT]):
        assert imported(files) == imported([*files, *files], *files) == EXPECTED
    reworded = CORE.replace("About", "On")
    assert imported([CORE, reworded]) == imported([reworded, CORE]) == imported(CORE)
    assert imported(CORE, SEA, FARM, ACT) == imported(CORE, FARM, ACT, SEA) == EXPECTED


@pytest.mark.parametrize(
    ("commands", "cause"),
    [
        ([FARM], "stands under 'dpv:Repair'"),
        ([CORE, ACT], "stands under 'sector-farm:Fences'"),
        ([vocabulary(("#Controller", "", "#Entity"))], "no class descends from dpv:Purpose"),
        ([CORE, "purpose\nown/Repair", FARM], "could be"),
        ([[CORE, "purpose,basis\nads,because"]], "file 2: nothing was imported"),
    ],
)
def test_what_cannot_be_placed_is_refused(commands, cause):
    with pytest.raises(Refusal, match=cause):
        imported(*commands)


def test_the_command_takes_several_files(serve, tmp_path):
    (tmp_path / "farm.csv").write_text(FARM)
    (tmp_path / "core.csv").write_text(CORE)
    done = veilmq(
        "purpose", "import", tmp_path / "farm.csv", tmp_path / "core.csv", "--json", "--data", serve().data
    )
    assert '"added": 5' in done.stdout, done.stderr
