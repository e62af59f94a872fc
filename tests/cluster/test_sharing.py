"""What is done through one gateway holds on the others."""

import json
import re
import secrets
import shutil
from concurrent.futures import ThreadPoolExecutor
from typing import get_args

import psycopg
import pytest

from tests.arrowhead.api import Admin
from tests.blind.plant import Plant
from tests.support.process import veilmq
from tests.support.site import Site
from tests.web.visitor import Visitor
from veilmq.errors import StoreError
from veilmq.mqtt.codes import Reason
from veilmq.policy.changes import Mode
from veilmq.store.database import RuleChange
from veilmq.store.shared import change_log

pytestmark = pytest.mark.slow


def test_a_confirmed_change_holds_on_the_other_gateway_at_once(pair):
    one, other = pair
    reader = other.reader_for("marketing")
    for number in range(10):
        one.admin.grant("ann", "marketing")
        other.publish("fleet/ann/km", f"allowed {number}")
        assert other.received(reader) == [f"allowed {number}"]
        one.admin.withdraw("ann", "marketing")
        other.publish("fleet/ann/km", "forbidden")
        assert other.received(reader) == []


def test_changes_to_one_subject_through_two_gateways_never_undo_each_other(pair):
    purposes = [f"purpose{number}" for number in range(24)]
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda number: pair[number % 2].admin.grant("ann", purposes[number]), range(24)))
    for gateway in pair:
        assert sorted(row["purpose"] for row in gateway.admin.consents("ann")) == sorted(purposes)


def test_gateways_that_start_together_migrate_once(serve, store):
    with ThreadPoolExecutor(3) as pool:
        gateways = list(pool.map(lambda _: serve(), range(3)))
    gateways[0].reserve("a", "billing")
    assert [len(one.server.policy.reservations) for one in gateways] == [1, 1, 1]
    with psycopg.connect(store()) as connection:
        assert connection.execute("SELECT number FROM gateways ORDER BY 1").fetchall() == [(0,), (1,), (2,)]


def test_users_tokens_and_the_signing_key_are_shared(serve):
    one, other = Site(serve()), Site(serve())
    one.user("ann", subscribe=["#"])
    with ThreadPoolExecutor(2) as pool:  # Each finds that there is no key yet.
        tokens = list(pool.map(lambda site: site.token("ann"), (one, other)))
    clients = [site.login("ann", token) for site in (one, other) for token in tokens]
    one.set_status("ann", "suspended")
    assert {client.closing_reason() for client in clients} == {Reason.NOT_AUTHORIZED}


def test_the_registry_gives_no_id_twice(serve):
    admins = [Admin.of(serve()), Admin.of(serve())]
    ids = [admins[number % 2].register(f"provider{number}")[1]["id"] for number in range(4)]
    assert len(set(ids)) == 4


def test_a_blinded_policy_holds_on_the_other_gateway(serve, tmp_path):
    plant, other = Plant(serve(), tmp_path), serve()
    plant.grant("ann", role="operator")
    plant.grant("eve", role="guest")
    plant.server = other
    ann, eve = plant.raw("ann"), plant.raw("eve")
    plant.publish("heat/1", "21")
    assert plant.passed(ann, eve) == [1, 0]


def test_a_setting_that_a_new_gateway_states_reaches_the_others(serve):
    one = serve()
    serve(mode="hybrid").reserve("a", "billing")
    assert one.server.policy.mode is Mode.HYBRID
    assert serve().server.policy.mode is Mode.HYBRID
    one.publish("!PBAC/SET/filter_on_subscribe", "true")
    assert serve(mode="hybrid").server.policy.mode is Mode.SUBSCRIBE


def test_a_subject_too_long_for_an_index_does_not_stop_the_audit(pair):
    one, reader = pair[0], pair[0].reader_for("billing")
    one.publish(f"fleet/{secrets.token_urlsafe(3000)}/km", "1")
    assert one.received(reader) == []
    assert [(line["subject"], line["withheld"]) for line in one.admin.report(purpose="billing")] == [
        (None, 1)
    ]


def test_one_report_and_one_verification_cover_all_chains(pair, store, tmp_path):
    one, other = pair
    one.admin.grant("ann", "billing")
    readers = [gateway.reader_for("billing") for gateway in pair]
    one.publish("fleet/ann/km", "42")
    assert one.received(*readers) == [["42"], ["42"]]
    assert [line["delivered"] for line in one.admin.report(subject="ann")] == [2]
    other.admin.withdraw("ann", "billing")
    assert [act["act"] for act in one.admin.history("ann")] == ["granted", "withdrawn"]

    (kept := tmp_path / "checkpoint.json").write_text(
        veilmq("audit", "checkpoint", "--data", one.data).stdout
    )
    verify = "audit", "verify", "--checkpoint", kept, "--json"
    assert json.loads(veilmq(*verify, "--data", other.data).stdout)["chains"] == 2
    with psycopg.connect(store()) as connection:
        connection.execute("UPDATE audit_entries SET at = at + 1 WHERE number = 1000000000001")
    assert json.loads(veilmq(*verify, "--store", store()).stdout)["entry"] == 1_000_000_000_001


def test_an_erasure_reaches_every_gateway_and_every_table(pair, store):
    one, other = pair
    name = "annabel"
    other.admin.grant(name, "billing")
    other.reserve(f"fleet/{name}/#", "billing")
    own_topics = f"!AP/fleet/{name}/HASH{{billing}}"
    connected = other.reader(own_topics, client_id="lab", persistent=True)
    other.reader(own_topics, client_id="away", persistent=True).disconnect()
    other.client(name, persistent=True).disconnect()
    other.publish(f"fleet/{name}/km", "42", retain=True)
    assert other.received(connected) == ["42"]

    receipt = one.admin.erase(name)
    assert (receipt["readers"], receipt["messages"], receipt["still_named_in"]) == (["anonymous"], 1, [])
    with psycopg.connect(store()) as connection:
        tables = connection.execute("SELECT tablename FROM pg_tables WHERE schemaname = 'public'").fetchall()
        dump = {table: repr(connection.execute(f"SELECT * FROM {table}").fetchall()) for (table,) in tables}
    assert [table for table, text in dump.items() if name in text] == []
    assert other.api("GET", "audit/verify")["intact"]
    other.reserve("still/follows", "billing")


def test_an_erasure_redacts_another_gateway_s_chain(serve):
    one, other = Site(serve()), Site(serve())
    other.user("annabel", subscribe=["#"])
    one.api("POST", "subjects/erase", {"subject": "annabel"})
    found = one.api("GET", "audit/verify")
    assert found["intact"]
    assert max(found["redacted"]) > 10**12
    assert "annabel" not in json.dumps(other.api("GET", "audit/log"))


def test_the_log_knows_every_kind_of_change_by_its_own_name():
    assert len({kind.__name__ for kind in get_args(RuleChange)}) == len(get_args(RuleChange))
    assert change_log.decode(change_log.VERSION, "Clear", b"\x80") is not None
    assert change_log.decode(change_log.VERSION + 1, "Clear", b"\x80") is None
    assert change_log.decode(change_log.VERSION, "FromTheFuture", b"\x80") is None


@pytest.mark.cluster
@pytest.mark.parametrize(("both", "cause"), [({"upstream": None}, "embedded"), ({"geo": True}, "no standby")])
def test_what_cannot_be_shared_refuses_a_second_gateway(serve, both, cause):
    serve(**both)
    with pytest.raises(StoreError, match=cause):
        serve(**both)


def test_a_console_login_holds_on_gateways_with_one_admin_token_and_address(serve, tmp_path):
    balancer, folder = "http://privacy.example", tmp_path / "second"
    first = serve(http_url=balancer)
    folder.mkdir()
    shutil.copy(first.data / "admin.token", folder)
    second = serve(http_url=balancer, data=folder)
    link = re.search(f"{balancer}(\\S+)", veilmq("console", "--data", first.data).stdout)[1]
    there = Visitor(second.server.addresses.http).by_link(link)
    here = Visitor(first.server.addresses.http)
    here.cookies = there.cookies
    assert here.get("/console/") == 200


def test_two_gateways_that_meet_a_subject_at_once_give_the_same_pseudonym(pair):
    one, _ = pair
    one.admin.grant("ann", "marketing")
    one.admin.add_view("fleet/#", "marketing", pseudonymise_levels=[2])
    readers = [gateway.reader_for("marketing") for gateway in pair]
    one.publish("fleet/ann/km", "1")
    [topic] = {reader.message().topic for reader in readers}
    assert topic == f"fleet/{pair[1].admin.pseudonyms('ann', reader='anonymous')[0]['pseudonym']}/km"
