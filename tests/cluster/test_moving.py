"""`store copy`, and what keeps a folder from being served with the wrong rules."""

import json
import re
import sqlite3
from contextlib import ExitStack, closing

import pytest

from tests.support.fleet import Fleet
from tests.support.gateway import Gateway
from tests.support.process import veilmq
from tests.support.site import Site
from veilmq import VeilmqError

pytestmark = pytest.mark.slow


@pytest.fixture
def alone(tmp_path, upstream):
    """The folder of a stopped server on SQLite, and a token that it issued."""
    with ExitStack() as stack:
        fleet = Fleet(Gateway(stack, data=tmp_path / "alone", upstream=upstream()))
        fleet.admin.grant("ann", "billing")
        fleet.view("billing", keep=["km"])
        fleet.user("lab", subscribe=["fleet/#"], purposes=["billing"])
        lab = fleet.login("lab", client_id="lab", persistent=True, reading=["!AP/fleet/HASH{billing}"])
        Site(fleet.server).publish("fleet/ann/km", '{"km": 1}')
        lab.message()
        lab.disconnect()
        return fleet.data, fleet.token("lab")


def test_a_deployment_moves_over_whole(alone, serve, store):
    folder, token = alone
    counts = json.loads(veilmq("store", "copy", "--to", store(), "--data", folder, "--json").stdout)
    with closing(sqlite3.connect(folder / "veilmq.db")) as source:
        tables = [name for (name,) in source.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        tables.remove("alembic_version")
        assert counts == {
            name: source.execute(f"SELECT count(*) FROM {name}").fetchone()[0] for name in tables
        }

    first, second = Site(serve(data=folder)), Site(serve())
    first.publish("fleet/ann/km", '{"km": 2, "lat": 52}')
    assert second.received(second.login("lab", token, client_id="lab", persistent=True)) == ['{"km":2}']
    assert [line["delivered"] for line in second.api("GET", "audit/report", subject="ann")] == [2]
    assert second.api("GET", "audit/verify")["intact"]
    assert "with pg_dump" in veilmq("backup", folder.parent / "backup.zip", "--data", folder).stderr


def test_a_copy_never_lands_on_a_store_that_is_in_use(alone, serve, store):
    serve().reserve("kept", "billing")
    refused = veilmq("store", "copy", store(), "--data", alone[0])
    assert (refused.returncode, "give an empty database" in refused.stderr) == (1, True)


def test_a_folder_s_own_rules_are_not_left_behind_by_mistake(alone, serve):
    with pytest.raises(VeilmqError, match="veilmq store copy"):
        serve(data=alone[0])


def test_a_gateway_s_folder_does_not_come_up_open_without_its_store(serve, store, tmp_path):
    with ExitStack() as stack:
        Gateway(stack, data=tmp_path / "gateway", store=store())
    with pytest.raises(VeilmqError, match="give that with --store"):
        serve(data=tmp_path / "gateway", store=None)


def test_a_gateway_s_folder_does_not_come_up_open_on_an_empty_store(serve, store, postgres, tmp_path):
    with ExitStack() as stack:
        Gateway(stack, data=tmp_path / "gateway", store=store())
    with pytest.raises(VeilmqError, match="is empty"):
        serve(data=tmp_path / "gateway", store=postgres.new_database())


def test_a_folder_that_was_copied_is_not_served_with_its_old_rules(alone, serve, store):
    assert veilmq("store", "copy", store(), "--data", alone[0]).returncode == 0
    with pytest.raises(VeilmqError, match="give that with --store"):
        serve(data=alone[0], store=None)


def test_an_erasure_names_what_the_move_left_in_the_folder(serve, store, tmp_path):
    folder = tmp_path / "embedded"
    with ExitStack() as stack:
        earlier = Fleet(Gateway(stack, data=folder))
        earlier.admin.grant("ann", "billing")
        earlier.publish("fleet/ann/km", "1", retain=True)
    veilmq("store", "copy", store(), "--data", folder)
    fleet = Fleet(serve(data=folder))

    def left_over(subject):
        return re.findall("`(.+?)` in the data folder", str(fleet.admin.erase(subject)["beyond_reach"]))

    assert left_over("ann") == ["veilmq.db", "messages"]
    (folder / "veilmq.db").unlink()
    fleet.admin.grant("bob", "billing")
    assert left_over("bob") == ["messages"]


LOGINS = "ann:hunter2", "ann:hunter2@[", "ann:a/hunter2", "ann:p@hunter2", "ann:1/hunter2"


@pytest.mark.parametrize(
    "place", [*(f"{login}@127.0.0.1:1/db" for login in LOGINS), "127.0.0.1:1/db&password=hunter2"]
)
def test_a_store_that_cannot_be_reached_is_named_without_its_password(place, tmp_path):
    url = f"postgresql://{place}"
    failed = veilmq("serve", "--port", 0, "--http-port", 0, "--store", url, "--data", tmp_path)
    assert failed.returncode
    assert failed.stderr.startswith(("veilmq: cannot open postgresql://", "veilmq: the store"))
    assert "hunter2" not in failed.stderr
    assert "Traceback" not in failed.stderr
