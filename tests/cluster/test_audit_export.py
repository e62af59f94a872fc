from contextlib import ExitStack

import pytest

from tests.audit.test_export import checked, script_accepts
from tests.support.fleet import Fleet
from tests.support.gateway import Gateway
from veilmq import AdminClient
from veilmq.audit import keys

pytestmark = pytest.mark.cluster


def test_gateways_take_up_a_key_file_and_export_every_chain(serve, upstream, store, database, tmp_path):
    file, export = tmp_path / "audit.key", tmp_path / "export"
    keys.add_private_key(file)
    with ExitStack() as stack:
        first = Gateway(stack, data=tmp_path / "first", upstream=upstream(), store=store())
        first_key = AdminClient.local(first.data).audit_public_key()
        here, there = Fleet(serve(audit_key_file=file)), Fleet(serve(audit_key_file=file))
        assert here.admin.audit_public_key() == first_key  # The first gateway has no file, and still signs.
    here.admin.rotate_audit_key()
    keys.add_private_key(file)
    here.admin.rotate_audit_key()
    there.admin.grant("zelda", "research")
    reader = there.reader_for("research")
    there.publish("fleet/zelda/km", "42")
    assert there.received(reader) == ["42"]
    here.admin.export_audit(export)
    found = checked(export.read_bytes(), first_key)
    assert (found.chains, found.later_keys, found.rows > 0) == (3, 2, True)
    assert script_accepts(tmp_path, export.read_bytes(), there.admin.audit_public_key())
    assert there.api("GET", "audit/verify")["intact"]
    assert database.rows("SELECT 1 FROM variables WHERE name = 'audit_key'") == []
