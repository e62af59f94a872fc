import io
import json
import runpy
import sqlite3
import subprocess
import sys
from contextlib import ExitStack, closing
from pathlib import Path

import msgspec
import pytest
from cryptography.hazmat.primitives.serialization import load_pem_public_key

from tests.audit.test_audit import DAY, START, TAMPERING, Ledger
from tests.support.gateway import Gateway
from tests.support.process import veilmq
from tests.web.visitor import Visitor
from veilmq import AdminClient
from veilmq.admin.restore.restoring import restore
from veilmq.audit import chain, keys, pruning
from veilmq.audit.export import writing
from veilmq.audit.export.checking import Invalid, check
from veilmq.audit.verify import Fault, verify
from veilmq.audit.writer import AuditWriter
from veilmq.client.audit_export import save
from veilmq.errors import Refused, StoreError, VeilmqError
from veilmq.folder import DataFolder
from veilmq.store.backup import back_up
from veilmq.store.tables import clock
from veilmq.timekeeping import Reading

INTERNALS = Path(__file__).parents[2] / "docs/internals"
SCRIPT = INTERNALS / "verify_audit_export.py"


@pytest.fixture
def ledger(tmp_path):
    ledger = Ledger(tmp_path / "veilmq.db")
    yield ledger
    ledger.database.close()


def exported(ledger):
    export, pieces = ledger.read(writing.Export, keys.Signer(), START), []
    while not export.is_complete:
        pieces.append(ledger.read(export.next_piece))
    return b"".join(pieces)


def key_of(ledger):
    return keys.as_pem(ledger.read(keys.history)[-1].key)


def checked(content, pem, *kept):
    return check(io.BytesIO(content), load_pem_public_key(pem.encode()).public_bytes_raw(), kept)


def script_accepts(folder, content, pem, *kept):
    files = [folder / f"given{number}" for number in range(2 + len(kept))]
    for file, data in zip(files, [content, pem.encode(), *map(msgspec.json.encode, kept)], strict=True):
        file.write_bytes(data)
    try:
        runpy.run_path(str(SCRIPT))["verify"](*files)
    except (SystemExit, Exception):
        return False
    return True


def test_any_changed_byte_and_any_missing_end_fails(ledger):
    content, pem = exported(ledger), key_of(ledger)
    assert checked(content, pem)[1:4] == (1, 13, 4)
    for at, byte in enumerate(content):
        with pytest.raises(Invalid):
            checked(content[:at] + bytes([byte ^ (1, 32)[at % 2]]) + content[at + 1 :], pem)
    for at in range(500, len(content), 37):
        with pytest.raises(Invalid, match="end is missing"):
            checked(content[:at], pem)


def test_the_vectors_hold_for_both_verifiers(tmp_path):
    vectors = json.loads((INTERNALS / "vectors/audit-export.json").read_text())
    for case in vectors["cases"]:
        content = "".join(vectors["export"]).replace(*case.get("replace", ("", ""))).encode()
        given = content, case["public_key"], *msgspec.convert(case["checkpoints"], list[chain.Checkpoint])
        assert script_accepts(tmp_path, *given) == (not case["error"]), case["name"]
        if case["error"]:
            with pytest.raises(Invalid, match=case["error"]):
                checked(*given)
        else:
            assert checked(*given).chains == 2


@pytest.mark.parametrize("kind", [kind for kind in TAMPERING if kind != "count added"])
def test_a_forged_store_gets_no_signature(ledger, kind):
    ledger.tamper(TAMPERING[kind][0])
    with pytest.raises(Fault):
        exported(ledger)


def test_pruned_chains_and_rotated_keys_verify_in_small_pieces(ledger, tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "PIECE_BYTES", 1)
    first_key, pruned = key_of(ledger), ledger.read(chain.checkpoints)[0]
    with ledger.database.writing() as connection:
        AuditWriter(connection, START, 1).start(connection, START + 4 * DAY, {})
        kept = chain.heads(connection)
        ledger.writer.rotate_key(connection, "root", START + 4 * DAY)
        clock.write(connection, Reading(steady=0, time=START + 4 * DAY + 5))
        while pruning.prune(connection, ledger.writer, 1, START + 4 * DAY + 5):
            pass
        assert verify(connection, [kept]).chains == 2
    content = exported(ledger)
    for pem, later_keys in (first_key, 1), (key_of(ledger), 0):
        found = checked(content, pem, kept)
        assert (found.chains, found.pruned, found.later_keys) == (2, 9, later_keys)
        assert script_accepts(tmp_path, content, pem, kept)
    with pytest.raises(Invalid, match="proves nothing"):
        checked(content, first_key, pruned)


def test_a_real_export_is_useful_and_names_no_subject(fleet, tmp_path):
    file, key = tmp_path / "audit.jsonl", tmp_path / "key.pem"
    fleet.admin.grant("zelda", "research", source="form of zelda")
    fleet.admin.grant("yusuf", "care/zelda")
    fleet.publish("fleet/zelda/km", "42", retain=True)
    assert fleet.received(fleet.reader_for("research")) == ["42"]
    assert fleet.received(fleet.reader_for("xavier")) == []
    fleet.admin.withdraw("zelda", "research")
    fleet.admin.add_reservation("+/quincy/#", allow=["research"])
    for name in "xavier", "yusuf", "university":  # Only the template makes a subject of xavier.
        fleet.user(name, publish=["fleet/xavier/#", "fleet/yusuf/#"])
    fleet.admin.erase("yusuf", keep_rules=False)
    for name in "Zelda-phone", "yusuf":
        with pytest.raises(Refused, match="subject's id"):
            fleet.admin.export_audit(file, names=[name])
    elsewhere = {
        "VEILMQ_URL": fleet.server.server.addresses.http,
        "VEILMQ_TOKEN": (fleet.data / "admin.token").read_text(),
    }
    assert veilmq("audit", "export", file, "--name", "university", env=elsewhere).returncode == 0
    key.write_text(fleet.admin.audit_public_key())

    text = file.read_text()
    lines = [json.loads(line) for line in text.splitlines()]
    entries = {one["entry"]: one for one in lines if "entry" in one}
    with closing(sqlite3.connect(fleet.data / "veilmq.db")) as database:
        secrets = [one for (one,) in database.execute("SELECT key FROM subjects")]
        for number, body in database.execute("SELECT number, body FROM audit_entries WHERE subject IS NULL"):
            secrets += [json.loads(body)["salt"]] if "digest" in entries[number] else []
    assert [word for word in ("zelda", "yusuf", "quincy", "xavier", *secrets) if word in text] == []
    assert "university" in text
    assert any(one.get("redacted") for one in entries.values())
    acts = [
        (one["subject"], *act[:2]) for one in entries.values() for act in one.get("shown", {}).get("acts", ())
    ]
    zelda = acts[0][0]
    assert acts == [(zelda, "research", "granted"), (zelda, "research", "withdrawn")]
    flows = {number: one.get("shown") or json.loads(one.get("body", "{}")) for number, one in entries.items()}
    counts = [(flows[one[1]], one[5]) for one in lines if isinstance(one, list) and one[0] == zelda]
    assert ("research", "delivered", 1) in [
        (flow["purpose"], flow["outcome"], count) for flow, count in counts
    ]

    source = SCRIPT.read_text()
    assert (len(source.splitlines()) < 100, "import veilmq" in source, "from veilmq" in source) == (
        True,
        False,
        False,
    )
    assert subprocess.run([sys.executable, "-I", SCRIPT, file, key], check=False).returncode == 0
    file.write_text(text.replace("withdrawn", "granted"))
    result = veilmq("audit", "verify", "--file", file, "--public-key", key)
    assert (result.returncode, "has been changed" in result.stderr) == (1, True)

    visitor = Visitor(fleet.server.server.addresses.http).by_link(fleet.api("POST", "console/link")["url"])
    assert visitor.get("/console/audit/export") == 200
    rotations = [visitor.post("/console/audit/rotate-key", replaces=key.read_text()) for _ in range(2)]
    assert (rotations, visitor.post("/console/audit/export", names="zelda")) == ([200, 409], 400)
    assert visitor.post("/console/audit/export", names="university") == 200
    assert checked(visitor.text.encode(), key.read_text()).later_keys == 1


@pytest.mark.parametrize(
    ("ending", "error"), [(b'{"error":"it broke"}\n', "it broke"), (b'{"entry":1}\n', "cut short")]
)
def test_an_unfinished_download_leaves_no_file(tmp_path, ending, error):
    with pytest.raises(VeilmqError, match=error):
        save([b'{"entries":2}\n', ending], tmp_path / "audit.jsonl")
    assert list(tmp_path.iterdir()) == []


def test_the_key_moves_to_a_file_and_stays_out(tmp_path):
    data, file, wrong, export = (tmp_path / name for name in ("data", "audit.key", "wrong.key", "export"))

    def start(stack, **settings):
        return AdminClient.local(Gateway(stack, data=data, **settings).data)

    def files_with(seed):
        return [one.name for one in data.glob("veilmq.db*") if seed.encode() in one.read_bytes()]

    with ExitStack() as stack:
        first_key = start(stack).audit_public_key()
    with closing(sqlite3.connect(data / "veilmq.db")) as database:
        [(seed,)] = database.execute("SELECT value FROM variables WHERE name = 'audit_key'")
    assert files_with(seed)
    back_up(data, tmp_path / "backup")
    keys.add_private_key(file)
    keys.add_private_key(wrong)
    with ExitStack() as stack:
        admin = start(stack, audit_key_file=file)
        with pytest.raises(Refused, match="new-key"):
            admin.rotate_audit_key()
        keys.add_private_key(file)
        last_key = admin.rotate_audit_key()
    seeds = [seed, *(key.private_bytes_raw().hex() for key in keys.read_private_keys(file))]
    assert not any(map(files_with, seeds))
    for given, problem in (
        (None, "kept in a file"),
        (wrong, "does not hold"),
        (tmp_path / "none", "cannot read"),
    ):
        with ExitStack() as stack, pytest.raises(StoreError, match=problem):
            start(stack, audit_key_file=given)
    restore(tmp_path / "backup", DataFolder(data), file)
    with ExitStack() as stack:
        admin = start(stack, audit_key_file=file)
        admin.export_audit(export)
        assert admin.audit_public_key() == last_key
    assert not any(map(files_with, seeds))
    found = checked(export.read_bytes(), first_key)
    assert (found.later_keys, found.restores) == (2, 1)
