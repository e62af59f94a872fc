from contextlib import closing

import pytest

from tests.support.mosquitto import Mosquitto
from tests.support.process import veilmq
from tests.support.raw import Raw
from veilmq.config.settings import Settings
from veilmq.doctor.bridges import _bridge_name, find_bridges
from veilmq.doctor.trial import Trial
from veilmq.upstream.access import UpstreamAccess
from veilmq.upstream.dialect import Dialect

STATE = "$SYS/broker/connection/edge/state"


def bridge_to(port, *lines):
    return (
        "connection cloud",
        f"address 127.0.0.1:{port}",
        "remote_clientid edge",
        "topic home/# out 1",
        *lines,
    )


def look(broker):
    access = UpstreamAccess.of(Settings(upstream=broker.url))
    with Trial(access, Dialect(rabbitmq=False, escapes=False)) as trial:
        [finding] = find_bridges(trial)
    return finding


def await_state(broker, state):
    with closing(Raw(broker.port).connect()) as client:
        client.subscribe(STATE)
        while client.message().payload != state:
            pass


def test_a_bridge_fails_at_both_ends_while_it_is_up_or_down_until_its_state_is_cleared(mosquitto, tmp_path):
    cloud = mosquitto()
    with Mosquitto(tmp_path / "edge", *bridge_to(cloud.port)) as edge:
        await_state(edge, b"1")
        done = veilmq("doctor", "--upstream", edge.url)
        assert (done.returncode, done.stderr.split()[-1]) == (1, "bridges")
        assert "the bridge 'edge' bypasses the gateway" in done.stdout
        edge.process.kill()
    await_state(cloud, b"0")
    stale = look(cloud)
    assert stale.status == "failed"
    assert "is down" in stale.detail
    assert f"mosquitto_pub -r -n -t '{STATE}'" in stale.detail
    with closing(Raw(cloud.port).connect()) as client:
        client.publish(STATE, "", retain=True)
    assert look(cloud).status == "warning"


def test_a_bridge_that_dials_in_through_the_gateway_does_not_fail(mosquitto, serve, tmp_path):
    broker = mosquitto()
    gateway = serve(upstream=broker.url, anonymous={"publish": ["#", STATE]})
    with Mosquitto(tmp_path / "edge", *bridge_to(gateway.port)) as edge:
        await_state(broker, b"1")
        assert look(broker).detail.endswith("obey its rules: 1 seen")
        edge.process.kill()
    await_state(broker, b"0")
    assert look(broker).status == "warning"


@pytest.mark.parametrize("hidden", [False, True])
def test_a_bridge_that_cannot_be_seen_is_never_ok(mosquitto, tmp_path, hidden):
    (tmp_path / "acl").write_text("topic readwrite #\n")
    hiding = f"acl_file {tmp_path}/acl" if hidden else "notifications false"
    with Mosquitto(tmp_path / "edge", *bridge_to(mosquitto().port, hiding)) as edge:
        finding = look(edge)
    assert finding.status == "warning"
    assert "cannot be seen" in finding.detail
    assert "--mosquitto-conf" in finding.detail
    assert ("shows nothing under $SYS" in finding.detail) == hidden


@pytest.mark.parametrize(
    ("topic", "name"),
    [
        ("$SYS/broker/connection/site/7/state", "site/7"),
        ("$SYS/broker/bridge/cloud/connected", "cloud"),
        ("$SYS/VerneMQ@127.0.0.1/br0/vmq/bridge/publish/out/0", "br0"),
        ("$SYS/broker/load/connections/1min", None),
        ("$SYS/brokers/emqx@127.0.0.1/clients/bridge/connected", None),
    ],
)
def test_the_topics_that_reveal_a_bridge(topic, name):
    assert _bridge_name(topic) == name
