import json

import pytest

from tests.bridge.conftest import Cloud, bridge_to
from tests.support.raw import MARKER, texts
from tests.support.waiting import eventually

pytestmark = pytest.mark.cluster


def test_one_gateway_runs_a_bridge_and_another_takes_over(start, cleanup, tmp_path):
    cloud = Cloud(cleanup, tmp_path / "cloud").start()
    reader = cloud.reader("shared/#")
    nodes = start(2, VEILMQ_BRIDGES=json.dumps([bridge_to(cloud.url)]))

    def runner_seen_by(node):
        status = node.api("GET", "status")
        names = {one["number"]: one["name"] for one in status["gateways"]}
        return next((names[one["gateway"]] for one in status["bridges"] if one["connected"]), None)

    name = eventually(
        lambda: runner_seen_by(nodes[0]) == runner_seen_by(nodes[1]) and runner_seen_by(nodes[0])
    )
    standby, runner = sorted(nodes, key=lambda one: name.endswith(one.data.name))
    standby.publish("shared/a", "before")
    standby.publish(MARKER)
    assert texts(reader.until_marker()) == ["before"]
    runner.gateway.process.kill()
    standby.publish("shared/a", "meanwhile")
    eventually(lambda: reader.message().payload == b"meanwhile")
    assert runner_seen_by(standby) != name
