import pytest

from tests.audit.test_export import checked, script_accepts
from tests.support.fleet import Fleet
from veilmq.audit import keys

pytestmark = pytest.mark.cluster


def test_two_gateways_rotate_a_key_file_and_export_both_chains(serve, database, tmp_path):
    file, export = tmp_path / "audit.key", tmp_path / "export"
    keys.add_private_key(file)
    here, there = Fleet(serve(audit_key_file=file)), Fleet(serve(audit_key_file=file))
    first_key = here.admin.audit_public_key()
    keys.add_private_key(file)
    here.admin.rotate_audit_key()
    there.admin.grant("zelda", "research")
    reader = there.reader_for("research")
    there.publish("fleet/zelda/km", "42")
    assert there.received(reader) == ["42"]
    here.admin.export_audit(export)
    found = checked(export.read_bytes(), first_key)
    assert (found.chains, found.later_keys, found.rows > 0) == (2, 1, True)
    assert script_accepts(tmp_path, export.read_bytes(), there.admin.audit_public_key())
    assert there.api("GET", "audit/verify")["intact"]
    assert database.rows("SELECT 1 FROM variables WHERE name = 'audit_key'") == []
