"""Types the guide to an outside audit, in the care home of the demo."""

import json
import re
import shutil

import pytest

from tests.admin.test_recipients import Receiver
from tests.support.pages import ROOT, Terminal, steps
from tests.support.ward import ClosedWard
from veilmq.demo.care_home import devices
from veilmq.demo.care_home.policy import POLICY
from veilmq.demo.stage import END
from veilmq.folder import DataFolder

PAGE = ROOT / "docs/guides/outside-audit.md"
ROOMS = [devices.Room(101, "annika", 61), devices.Room(102, "bruno", 88), devices.Room(103, "clara", 74)]
CONSENTING = "annika", "clara"


def open_the_home(office, ward):
    office.api("POST", "policy/import", {"toml": POLICY})
    office.user("university", subscribe=["#"], purposes=["research"])
    office.admin.import_bindings(devices.spreadsheet(ROOMS))
    for name in CONSENTING:
        office.admin.grant(name, "research")
    return ward.login("university", reading=["#"])


def pseudonyms_after_a_round(ward, university):
    for sample in devices.traffic(ROOMS, CONSENTING):
        ward.operator.publish(*sample.sent)
    ward.operator.publish(END)
    seen = set()
    while (message := university.message()).topic != END:
        seen.update(re.findall(r"p-[0-9a-f]{16}", f"{message.topic} {message.payload}"))
    return seen


def go_through_the_audit(office, ward, cleanup, folder):
    """The commands go to `office`, and the messages through `ward`."""
    university, receiver = open_the_home(office, ward), Receiver(cleanup)
    terminal, commands = Terminal(cleanup, PAGE, folder, office.data, office.server.port), steps(PAGE)
    terminal.ports[1886] = receiver.server_port
    officer, auditor = folder / "officer", folder / "auditor"
    for command, shown in commands:
        if "audit public-key" in command:
            officer.mkdir()
            url, token = DataFolder(office.data).running_server().http, (folder / "officer.token").read_text()
            terminal.move(officer, VEILMQ_URL=url, VEILMQ_TOKEN=token)
        elif "withdraw annika" in command:
            seen = pseudonyms_after_a_round(ward, university)
        elif "audit verify" in command:
            terminal.move(shutil.copytree(officer, auditor))
        terminal.check(command, shown)

    receiver.hook = json.loads((folder / "webhook.json").read_text())
    told = {frozenset(one["data"]["pseudonyms"]) for one in receiver.events(2)}
    given = [office.admin.pseudonyms(name, reader="university") for name in CONSENTING]
    assert told == {frozenset(one["pseudonym"] for one in each if one["first_given"]) for each in given}
    assert all(one and one <= seen for one in told)
    handed_over = [one.read_text() for one in auditor.iterdir()] + [str(receiver.requests)]
    private = [name for room in ROOMS for name in (room.resident, *room.identifiers())]
    assert [name for name in private if any(name in text for text in handed_over)] == []
    export = (auditor / "audit.jsonl").read_text()
    assert (export.count('"withdrawn"') >= 2, '"university"' in export) == (True, True)
    assert "university" in (auditor / "record.html").read_text()


@pytest.mark.slow
def test_the_guide_on_one_server(serve, cleanup, tmp_path):
    home = ClosedWard(serve())
    go_through_the_audit(home, home, cleanup, tmp_path)
