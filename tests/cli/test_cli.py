import json
import signal
import socket
import subprocess
import sys

import pytest

from tests.support.process import VEILMQ, veilmq
from tests.support.site import Site
from tests.support.waiting import DEADLINE
from veilmq.demo import purposes
from veilmq.errors import VeilmqError
from veilmq.policy import engine, verdicts


def one_line_failure(done, status=1):
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (status, "", 1), done
    return done.stderr


def test_reservations_and_explain(gateway, monkeypatch):
    monkeypatch.setenv("VEILMQ_DATA", str(gateway.data))
    added = veilmq("reservation", "add", "x/#", "--allow", "a", "--allow", "b,c", "--prohibit", "a/x")
    assert added.stdout == "Reserved x/#: allows a, b, c; prohibits a/x\n"
    listed = json.loads(veilmq("reservation", "list", "--json").stdout)
    assert listed == [{"filter": "x/#", "allow": ["a", "b", "c"], "prohibit": ["a/x"]}]
    assert veilmq("explain", "x/1", "--purpose", "a/x").stdout.startswith(
        "Withheld: the purpose 'a/x' is prohibited"
    )
    assert json.loads(veilmq("explain", "x/1", "--purpose", "b", "--json").stdout)["allowed"] is True
    assert "not a topic" in one_line_failure(veilmq("explain", "x/#"))
    assert veilmq("reservation", "remove", "x/#").returncode == 0
    assert "no reservation on 'x/#'" in one_line_failure(veilmq("reservation", "remove", "x/#"))


def test_a_filter_cannot_control_the_terminal(gateway):
    Site(gateway).api("PUT", "reservations", {"filter": "x\x1b[2J\n[red]", "allow": ["a"]})
    assert "x\\x1b[2J\\n[red]  a" in veilmq("--data", gateway.data, "reservation", "list").stdout


def test_pub_and_sub(gateway):
    gateway.reserve("x", "billing,marketing")
    words = [*VEILMQ, "sub", "x", "--purpose", "billing", "--count", "2", "--json", "--broker", gateway.url]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as reader:
        assert reader.stderr.readline().startswith("Subscribed")
        veilmq("pub", "x", "withheld", "--purpose", "marketing", "--data", gateway.data)
        veilmq("pub", "x", "--data", gateway.data, input="from\nstdin")
        gateway.publish("x", b"\xff")
        first, second = map(json.loads, reader.stdout)
    assert (first["payload"], second["payload_base64"], reader.returncode) == ("from\nstdin", "/w==", 0)
    assert "no right to publish" in one_line_failure(veilmq("pub", "$SYS/x", "m", "--broker", gateway.url))


@pytest.mark.parametrize(
    "words", [["nonsense"], ["serve", "--port", "x"], ["serve", "--mode", "x"], ["explain"]]
)
def test_a_wrong_call_exits_with_2(words):
    assert one_line_failure(veilmq(*words), status=2).startswith("veilmq: ")


@pytest.mark.slow
def test_a_busy_port_and_a_busy_folder(gateway, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        busy = veilmq(
            "serve", "--port", 0, "--http-port", taken.getsockname()[1], "--data", tmp_path / "other"
        )
    assert "already in use. Choose another with --http-port" in one_line_failure(busy)
    second = veilmq("serve", "--port", 0, "--http-port", 0, "--data", gateway.data)
    assert "another server is already using" in one_line_failure(second)
    assert veilmq("reservation", "list", "--data", gateway.data).returncode == 0


def test_a_killed_server_is_reported_as_not_running(launch):
    server = launch()
    assert "open: anonymous clients" in server.start_up_text
    assert {path.stat().st_mode & 0o077 for path in [server.data, *server.data.iterdir()]} == {0}
    server.kill()
    assert "no server is running" in one_line_failure(veilmq("reservation", "list", "--data", server.data))


def test_beyond_loopback_anonymous_clients_must_be_asked_for(tmp_path):
    refused = veilmq("serve", "--host", "0.0.0.0", "--port", 0, "--http-port", 0, "--data", tmp_path)
    assert "allow_anonymous" in one_line_failure(refused, status=2)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_closes_cleanly(launch, number):
    server = launch()
    client, _ = server.client("c", persistent=True), server.socket()
    server.process.send_signal(number)
    assert client.closing_reason() == 0x8B
    assert (server.process.wait(DEADLINE), server.log()) == (0, "")


def test_help_loads_nothing_heavy():
    probe = "import sys, veilmq.cli; print(*{'sqlalchemy', 'fastapi', 'pydantic', 'paho'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", probe], text=True) == "\n"


@pytest.mark.patches_hot_code
def test_the_demo_fails_if_a_forbidden_message_arrives(monkeypatch):
    monkeypatch.setattr(engine.Policy, "_weigh", lambda *_: verdicts.ALLOWED)
    with pytest.raises(VeilmqError, match="8 of 12 checks did not hold"):
        purposes.run()


@pytest.mark.slow
def test_sub_says_when_the_server_stops(launch):
    server = launch()
    words = [*VEILMQ, "sub", "x", "--timeout", "3", "--data", server.data]
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as reader:
        reader.stderr.readline()
        server.process.terminate()
        assert "the server is shutting down" in reader.stderr.read()
    assert reader.returncode == 1


def test_lifting_a_prohibition_by_replacing_its_reservation_gets_a_warning(gateway):
    gateway.reserve("c/#", "marketing|marketing/ads")
    result = veilmq("reservation", "add", "c/#", "--allow", "marketing", "--data", gateway.data)
    assert result.stderr == "Warning: this replaces a reservation that prohibited 'marketing/ads'\n"
