import csv
import json
import sqlite3
import time
from contextlib import closing

import pytest

from tests.support.fleet import Fleet
from tests.support.process import veilmq
from tests.support.waiting import eventually
from veilmq.audit import chain, pruning, service
from veilmq.audit.reports import ReportFilter, report
from veilmq.audit.verify import Fault, verify
from veilmq.audit.writer import DAY, AuditWriter
from veilmq.dates import format_time
from veilmq.errors import StoreError
from veilmq.policy import verdicts
from veilmq.store.sqlite import SqliteDatabase
from veilmq.store.tables import clock
from veilmq.timekeeping import Reading

START = 21_000 * DAY


class Ledger:
    """An audit on a clock of its own. Entry 1 is the start; then each day has a flow, counts and a `day`."""

    def __init__(self, path):
        self.path, self.database = path, SqliteDatabase(path)
        self.database.open({})
        with self.database.writing() as connection:
            self.writer = AuditWriter(connection, START)
            self.writer.start(connection, START, {})
            for day, subject in enumerate(["early", "ann", "ann", "ann"]):
                now = START + day * DAY
                counts = {(verdicts.ALLOWED, "lab", "research", subject, 0, None, ()): 10}
                self.writer.record_counts(connection, counts, now + 1, now + 2)
                self.writer.record_counts(connection, {}, now + 2, now + DAY)

    def tamper(self, script):
        with closing(sqlite3.connect(self.path)) as connection:
            connection.executescript(script)

    def read(self, work, *more):
        with self.database.reading() as connection:
            return work(connection, *more)


@pytest.fixture
def ledger(tmp_path):
    ledger = Ledger(tmp_path / "veilmq.db")
    yield ledger
    ledger.database.close()


SWAP = "UPDATE audit_entries SET number = -number WHERE number IN (5, 8);"
TAMPERING = {
    "altered": (
        "UPDATE audit_entries SET body = CAST(replace(body, 'lab', 'spy') AS BLOB) WHERE number = 5",
        5,
    ),
    "as text": ("UPDATE audit_entries SET body = 'x' WHERE number = 5", 5),
    "retimed": ("UPDATE audit_entries SET at = at + 1 WHERE number = 4", 4),
    "removed": ("DELETE FROM audit_entries WHERE number = 7", 7),
    "first removed": ("DELETE FROM audit_entries WHERE number = 1", 1),
    "last removed": ("DELETE FROM audit_entries WHERE number = 13", 13),
    "reordered": (SWAP + "UPDATE audit_entries SET number = 13 + number WHERE number < 0", 5),
    "count altered": ("UPDATE audit_counts SET count = 1 WHERE entry = 6", 6),
    "count removed": ("DELETE FROM audit_counts WHERE entry = 9", 9),
    "count added": ("INSERT INTO audit_counts VALUES (4, 0, 2, 0, 0, 0, 1)", 4),
    "unsigned": ("DELETE FROM audit_checkpoints WHERE number > 11", 12),
    "signature": ("UPDATE audit_checkpoints SET signature = zeroblob(64) WHERE number = 13", 12),
}


@pytest.mark.parametrize("kind", TAMPERING)
def test_tampering_is_found_and_named(ledger, kind):
    assert ledger.read(verify)[:3] == (1, 13, 4)
    script, entry = TAMPERING[kind]
    ledger.tamper(script)
    with pytest.raises(Fault) as found:
        ledger.read(verify)
    assert found.value.entry == entry


def test_a_redaction_that_no_erasure_vouches_for_is_found(ledger):
    with closing(sqlite3.connect(ledger.path)) as connection, connection:
        [(body,)] = connection.execute("SELECT body FROM audit_entries WHERE number = 5")
        connection.execute(
            "UPDATE audit_entries SET body = ?, redacted = ? WHERE number = 5", (b"{}", chain.digest(body))
        )
    with pytest.raises(Fault, match="entry 5"):
        ledger.read(verify)


def test_only_a_checkpoint_kept_elsewhere_exposes_a_clean_cut(ledger):
    kept = ledger.read(chain.checkpoints)[-1:]
    tables = {"audit_entries": "number", "audit_checkpoints": "number", "audit_counts": "entry"}
    ledger.tamper("".join(f"DELETE FROM {table} WHERE {key} > 11;" for table, key in tables.items()))
    assert ledger.read(verify).last == 11
    with pytest.raises(Fault, match="entry 12 is missing"):
        ledger.read(verify, kept)


def test_pruning_keeps_the_chain_verifiable_and_forgets_idle_subjects(ledger, monkeypatch):
    monkeypatch.setattr(pruning, "STEP", 2)
    kept = ledger.read(chain.checkpoints)[:1]
    with ledger.database.writing() as connection:
        clock.write(connection, Reading(steady=0, time=START + 4 * DAY + 5))
        while pruning.prune(connection, ledger.writer, 1, START + 4 * DAY + 5):
            verify(connection)
        assert connection.exec_driver_sql("SELECT name FROM subjects").all() == [("ann",)]
    assert [(line.subject, line.delivered) for line in ledger.read(report, ReportFilter())] == [("ann", 10)]
    assert ledger.read(verify).first == 10
    with pytest.raises(Fault, match="proves nothing"):
        ledger.read(verify, kept)


def test_pruning_goes_by_the_time_that_was_seen_to_pass(ledger):
    def first_after_pruning(reading):
        with ledger.database.writing() as connection:
            clock.write(connection, reading)
            ledger.writer.note(connection, chain.DAY, {}, reading.time)
            while pruning.prune(connection, ledger.writer, 50, reading.time):
                pass
            return verify(connection).first

    ahead = Reading(steady=0, time=START + 4 * DAY).seeing(START + 500 * DAY)
    assert first_after_pruning(ahead) == first_after_pruning(ahead.after(45 * DAY)) == 1
    corrected = ahead.seeing(START + 4 * DAY)
    assert first_after_pruning(corrected) == 1
    assert (
        first_after_pruning(corrected.after(51 * DAY)) == 17
    )  # The entries from the future hold nothing up.


def test_a_report_by_period(ledger):
    lines = ledger.read(report, ReportFilter(subject="ann", since=START + 2 * DAY, period=DAY))
    assert [(line.period, line.delivered) for line in lines] == [(START + 2 * DAY, 10), (START + 3 * DAY, 10)]
    assert [line.subject for line in ledger.read(report, ReportFilter(until=START + DAY))] == ["early"]
    assert (
        ledger.read(report, ReportFilter(reader="spy"))
        == ledger.read(report, ReportFilter(purpose="ads"))
        == []
    )


def test_every_kind_of_change_is_recorded_with_who_made_it_and_no_secret(fleet):
    fleet.reserve("fleet/ann/#", "billing")
    fleet.user("root", password="hunter2", admin=True)
    token = fleet.token("root")
    fleet.call("POST", "consents", {"subject": "ann", "purpose": "ads"}, f"Bearer {token}")
    fleet.api("POST", "tokens/revoke", {"token": token})
    log = fleet.api("GET", "audit/log")
    assert [(one["kind"], one["details"].get("by"), one["subject"]) for one in log] == [
        ("server.started", None, None),
        ("template.put", ":admin-token", None),
        ("reservation.put", "anonymous", "ann"),
        ("user.put", ":admin-token", None),
        ("issuer.put", ":admin-token", None),
        ("consent", "root", "ann"),
        ("token.revoked", ":admin-token", None),
    ]
    assert not any(secret in json.dumps(log) for secret in ("hunter2", "argon2", "PRIVATE", token))


@pytest.mark.slow
def test_a_crash_is_recorded_and_what_was_written_before_it_stays(launch):
    fleet = Fleet(launch())
    fleet.admin.grant("ann", "ads", until="2090-01-01")
    fleet.view("ads", keep=["km"])
    fleet.publish("fleet/ann/km", '{"km": 1, "lat": 2}', retain=True)
    assert fleet.received(fleet.reader_for("ads")) == ['{"km":1}']
    with closing(sqlite3.connect(fleet.data / "veilmq.db")) as database:
        eventually(
            lambda: database.execute("SELECT 1 FROM audit_entries WHERE instr(body, 'minimised')").fetchall()
        )
    fleet.server.kill()
    assert "The audit is intact" in veilmq("audit", "verify", "--data", fleet.data).stdout
    fleet = Fleet(launch())
    assert fleet.received(fleet.reader_for("ads")) == ['{"km":1}']
    result = veilmq("audit", "report", "--subject", "ann", "--json", "--data", fleet.data)
    assert (json.loads(result.stdout)[0]["delivered"], "crashes in this time: 1" in result.stderr) == (
        2,
        True,
    )


def test_governed_deliveries_stop_while_the_audit_cannot_be_written(serve, monkeypatch):
    def fail(*_, **__):
        raise StoreError("disk I/O error")

    monkeypatch.setattr(service, "TIMEOUT", 0.5)
    monkeypatch.setattr(service, "WRITE_SECONDS", 0.1)
    fleet = Fleet(serve())
    fleet.admin.grant("ann", "ads")
    reader, policy = fleet.reader_for("ads"), fleet.server.server.policy
    with monkeypatch.context() as broken:
        broken.setattr(AuditWriter, "record_counts", fail)
        assert fleet.received(reader) == []
        eventually(lambda: policy.unrecorded)
        fleet.publish("fleet/ann/km", "unrecorded")
        reader.ping()
        assert not reader.set_aside
    eventually(lambda: not policy.unrecorded)
    fleet.publish("fleet/ann/km", "recorded")
    assert fleet.received(reader) == ["unrecorded", "recorded"]
    assert fleet.admin.report(subject="ann")[0]["reasons"] == {"open": 2}


def test_cells_stay_text_in_a_spreadsheet(fleet):
    reader = fleet.reader_for("@SUM(A1)")
    fleet.publish('fleet/=HYPERLINK("x");=1/km')
    fleet.received(reader)
    printed = veilmq("audit", "report", "--csv", "--purpose", "@SUM(A1)", "--data", fleet.data).stdout
    [row] = csv.DictReader(printed.splitlines())
    assert (row["subject"], row["purpose"], row["withheld"]) == ('\'=HYPERLINK("x");=1', "'@SUM(A1)", "1")


def test_no_delivery_is_dated_after_the_withdrawal_that_followed_it(serve, monkeypatch):
    monkeypatch.setattr(service, "WRITE_SECONDS", 60)
    fleet = Fleet(serve())
    fleet.admin.grant("ann", "ads")
    fleet.publish("fleet/ann/km", "42", retain=True)
    assert fleet.received(fleet.reader_for("ads")) == ["42"]
    fleet.admin.withdraw("ann", "ads")
    withdrawn_at = fleet.admin.consents("ann")[0]["at"]
    eventually(lambda: format_time(time.time()) > withdrawn_at)
    assert fleet.admin.report(subject="ann")[0]["last_delivered"] == withdrawn_at


def test_a_likely_slip_gets_a_warning(fleet, caplog):
    fleet.admin.withdraw("Ann", "ads")
    fleet.admin.report(reader="anonymos")
    assert ("had no consent" in caplog.text, "nothing was counted" in caplog.text) == (True, True)
