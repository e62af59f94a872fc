"""`--workers`, and draining on SIGTERM."""

import json
import os
import signal
import socket
from contextlib import suppress
from pathlib import Path

import pytest

from tests.cluster.nodes import Node, readiness
from tests.support.process import veilmq
from tests.support.waiting import eventually
from tools.cluster.processes import HOST, listens
from veilmq.mqtt.codes import Reason

pytestmark = pytest.mark.cluster


def is_running(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


def children_of(gateway, naming=b""):
    pid = gateway.process.pid
    found = set()
    for status in Path("/proc").glob("[0-9]*/status"):
        with suppress(OSError):
            if (
                f"\nPPid:\t{pid}\n" in status.read_text()
                and naming in (status.parent / "cmdline").read_bytes()
            ):
                found.add(int(status.parent.name))
    return found


def workers_of(gateway):
    return children_of(gateway, b"spawn_main")


def runs(database):
    return {run for (run,) in database.rows("SELECT run FROM gateways WHERE live")}


@pytest.fixture
def serve_with(prepare, cleanup):
    def serve_with(*flags, **environment):
        (gateway := prepare(*flags, **environment)).start()
        return Node(gateway, None, cleanup)

    return serve_with


@pytest.mark.parametrize(("given", "missing"), [("--store", "--upstream"), ("--upstream", "--store")])
def test_workers_need_a_broker_and_a_store_to_share(store, upstream, tmp_path, given, missing):
    value = {"--store": store(), "--upstream": upstream()}[given]
    refused = veilmq("serve", "--workers", 2, given, value, "--port", 0, "--http-port", 0, "--data", tmp_path)
    assert refused.returncode
    assert "--workers needs" in refused.stderr
    assert missing in refused.stderr


@pytest.mark.parametrize("flag", ["--port", "--http-port"])
def test_workers_do_not_join_a_port_that_another_server_shares_out(store, upstream, tmp_path, flag):
    with socket.create_server((HOST, 0), reuse_port=True) as other:
        ports = {"--port": 0, "--http-port": 0, flag: other.getsockname()[1]}
        flags = "--workers", 2, "--store", store(), "--upstream", upstream(), "--data", tmp_path / "data"
        refused = veilmq("serve", *flags, *(word for pair in ports.items() for word in pair))
    assert refused.returncode
    assert f"already in use. Choose another with {flag}" in refused.stderr


def test_workers_share_one_port_and_the_commands_reach_them_all(serve_with, database):
    node = serve_with("--workers", 2)
    readers = [node.reader_for("research") for _ in range(30)]
    assert database.rows("SELECT count(DISTINCT run) FROM claims") == [(2,)]
    for deed, expected in ("grant", ["42"]), ("withdraw", []):
        done = veilmq("consent", deed, "ann", "research", "--data", node.data)
        assert done.returncode == 0, done.stderr
        node.publish("fleet/ann/km", "42")
        assert node.received(*readers) == [expected] * 30
    assert json.loads(veilmq("audit", "verify", "--json", "--data", node.data).stdout)["chains"] == 2

    everyone = children_of(node.gateway)
    node.gateway.stop()
    assert node.gateway.log().count("veilmq stopped") == 1
    eventually(lambda: not any(map(is_running, everyone)))
    assert runs(database) == set()


def test_a_killed_worker_returns_to_its_own_place(serve_with, database):
    node = serve_with("--workers", 2)
    before, (victim, survivor) = runs(database), workers_of(node.gateway)
    os.kill(victim, signal.SIGKILL)
    eventually(lambda: "starting it again" in node.gateway.log())
    node.client().ping()
    eventually(lambda: runs(database) - before, 60)

    def is_served_by_the_new_one():
        node.client()
        return {run for (run,) in database.rows("SELECT run FROM claims")} - before

    eventually(is_served_by_the_new_one)
    assert survivor in workers_of(node.gateway)
    found = node.api("GET", "audit/verify")
    assert (found["intact"], found["crashes"], found["chains"]) == (True, 1, 2)


def test_no_worker_outlives_a_killed_supervisor(serve_with):
    node = serve_with("--workers", 2)
    everyone = children_of(node.gateway)
    assert len(workers_of(node.gateway)) == 2
    node.gateway.kill()
    try:
        eventually(lambda: not any(map(is_running, everyone)))
    finally:
        for pid in filter(is_running, everyone):
            os.kill(pid, signal.SIGKILL)
    eventually(lambda: not listens(node.port))


def test_a_draining_gateway_warns_the_balancer_and_then_hands_its_clients_on(serve_with, database):
    leaving, staying = serve_with(VEILMQ_DRAIN_SECONDS="9"), serve_with()
    staying.admin.grant("ann", "research")
    reader = leaving.reader_for("research", client_id="lab", persistent=True)
    os.kill(leaving.gateway.process.pid, signal.SIGTERM)
    leaving.wait_until_lapsed()
    leaving.client().ping()  # The balancer may not have noticed yet.
    staying.publish("fleet/ann/km", "while draining")
    assert staying.received(reader) == ["while draining"]

    assert reader.closing_reason() == Reason.SERVER_SHUTTING_DOWN
    assert not listens(leaving.port)
    staying.publish("fleet/ann/km", "in between")
    assert staying.received(staying.client("lab", persistent=True)) == ["in between"]
    eventually(lambda: not leaving.gateway.process.running)
    assert (len(runs(database)), staying.api("GET", "audit/verify")["crashes"]) == (1, 0)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_second_signal_cuts_the_draining_short(serve_with, workers):
    node = serve_with("--workers", workers, VEILMQ_DRAIN_SECONDS="3000")
    client, pid = node.client(), node.gateway.process.pid
    os.kill(pid, signal.SIGTERM)
    eventually(lambda: {readiness(node.gateway) for _ in range(20)} == {503})
    client.ping()
    os.kill(pid, signal.SIGTERM)
    assert client.closing_reason() == Reason.SERVER_SHUTTING_DOWN
    eventually(lambda: not node.gateway.process.running)
    assert "veilmq stopped" in node.gateway.log()
