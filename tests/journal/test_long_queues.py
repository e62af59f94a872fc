"""Long queues on a real server: what an operator sees, and what an erasure and a backup do with them."""

import json
from types import SimpleNamespace

import pytest

from tests.support.process import veilmq
from tests.support.waiting import eventually
from tests.web.conftest import Office
from veilmq.errors import Refused
from veilmq.journal import disk_budget, pages

AWAY = {"client_id": "archive", "persistent": True}


@pytest.fixture
def office(serve):
    office = Office(serve(limits={"queue_messages": 5, "queue_disk": 100_000}))
    office.admin.grant("ann", "billing")
    return office


def fill(office, names, width=0):
    """Gives the payloads, once most of them are on disk."""
    sent = [f"{name} {number}".ljust(width) for number in range(20) for name in names]
    for text in sent:
        office.publish(f"fleet/{text.split()[0]}/km", text)
    eventually(lambda: pages.files_in(office.data / "messages"))
    return sent


def changes(office, kind):
    return [one for one in office.api("GET", "audit/log") if one["kind"] == kind]


def all_files(folder):
    return b"".join(path.read_bytes() for path in (folder / "messages").iterdir())


def test_status_metrics_and_console_name_the_reader_and_a_command_ends_its_session(office):
    office.reader_for("billing", **AWAY).disconnect()
    fill(office, ["ann"])
    assert "archive" in veilmq("status", "--data", office.data).stdout
    [listed] = json.loads(veilmq("session", "list", "arch", "--json", "--data", office.data).stdout)
    assert (listed["client_id"], listed["messages"]) == ("archive", 20)
    scraper, visitor = office.stranger(), office.visitor()
    scraper.ask("GET", "/metrics", Authorization=f"Bearer {office.server.server.folder.token()}")
    assert 'veilmq_queued_messages{client_id="archive"} 20.0' in scraper.text
    assert "20 messages wait for archive" in visitor.words

    assert "deleted: 20" in veilmq("session", "end", "archive", "--data", office.data).stdout
    assert [one["details"]["client_id"] for one in changes(office, "session.ended")] == ["archive"]
    eventually(lambda: not pages.files_in(office.data / "messages"))
    assert not office.server.client(**AWAY).connack.session_present
    with pytest.raises(Refused, match="no session 'nobody'"):
        office.admin.end_session("nobody")


def test_the_console_asks_first_and_then_ends_a_connected_session(office):
    reader, visitor = office.reader_for("billing", client_id="<b>x", persistent=True), office.visitor()
    assert (visitor.get("/console/queues"), "<b>" in visitor.text) == (200, False)
    assert visitor.get("/console/queues/end", client_id="<b>x") == 200
    assert len(office.admin.sessions("<b>")) == 1
    assert visitor.post("/console/queues/end?client_id=%3Cb%3Ex") == 303
    assert (reader.closing_reason(), office.admin.sessions("<b>")) == (0x98, [])


def test_a_forgotten_session_is_ended_with_an_entry_in_the_audit(office, monkeypatch):
    monkeypatch.setattr(disk_budget, "ABANDONED_SECONDS", 0)
    office.reader_for("billing", **AWAY).disconnect()
    for _ in range(12):
        office.publish("fleet/ann/km", "." * 1900 + "x" * 100)
    assert office.admin.sessions("archive")
    for number in range(20):
        office.server.operator.publish("fleet/ann/km", f"{number:10000}")
    [entry] = eventually(lambda: changes(office, "session.ended"))
    assert (entry["details"]["cause"], entry["details"]["by"]) == ("disk budget", ":server")
    eventually(lambda: not office.admin.sessions("archive"))


@pytest.mark.slow
def test_an_erasure_reaches_the_page_files_and_those_of_a_restored_backup(launch, tmp_path, monkeypatch):
    monkeypatch.setenv("VEILMQ_LIMITS__QUEUE_MESSAGES", "5")
    server, archive = launch(), tmp_path / "backup.zip"

    def command(*words):
        done = veilmq(*words, "--data", server.data)
        assert done.returncode == 0, done.stderr
        return done.stdout

    command("subject", "template", "fleet/{subject}/#")
    command("purpose", "add", "billing", "--basis", "contract")
    server.reader("!AP/fleet/#{billing}", **AWAY).disconnect()
    for number in range(20):
        for name in "annika", "boris":
            server.publish(f"fleet/{name}/km", f"{name} {number}")
    eventually(
        lambda: any(b"annika 10" in one.read_bytes() for one in pages.files_in(server.data / "messages"))
    )
    command("backup", archive)
    assert json.loads(command("subject", "erase", "annika", "--yes", "--json"))["messages"] == 20
    assert b"annika" not in all_files(server.data)
    server.kill()
    command("restore", archive, "--replace")
    assert b"annika" not in all_files(server.data)
    server = launch()
    assert json.loads(command("session", "list", "archive", "--json"))[0]["messages"] == 20
    assert server.received(server.client(**AWAY)) == [f"boris {number}" for number in range(20)]


def test_health_says_that_publishes_are_refused_and_the_budget_in_force_is_shown(office, monkeypatch):
    office.reader_for("billing", **AWAY).disconnect()
    fill(office, ["ann"])
    monkeypatch.setattr(disk_budget.shutil, "disk_usage", lambda _: SimpleNamespace(total=10_000, free=0))
    [problem] = eventually(lambda: office.api("GET", "status")["problems"])
    queues = office.api("GET", "status")["queues"]
    assert ("nearly full" in problem, queues["disk_limit"] < queues["disk_bytes"]) == (True, True)
