"""`make cluster`, as its own text tells a user to try it."""

import os
import re
import signal
import sys
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.process import veilmq
from tests.support.raw import Raw
from tests.support.waiting import absent
from tools.cluster.processes import Missing, Process
from tools.cluster.whole import Cluster
from veilmq.mqtt.codes import Reason

pytestmark = [pytest.mark.cluster, pytest.mark.xdist_group("rabbitmq"), pytest.mark.timeout(300)]


def test_the_local_cluster_takes_a_token_anywhere_drains_and_leaves_nothing_running(cleanup, tmp_path):
    try:
        Cluster(tmp_path)
    except Missing as error:
        absent(str(error))
    whole = Process("cluster", [sys.executable, "-m", "tools.cluster", "--port", 0], tmp_path / "cluster.log")
    cleanup.callback(whole.stop, seconds=60)
    whole.wait_until(lambda: "ready on" in whole.output, 180)
    balancer = int(re.search(r"ready on \S+:(\d+)", whole.output)[1])
    data = re.search(r"--data (\S+)", whole.output)[1]
    token = veilmq("token", "issue", "panel", "--form", "paper", "--publish", "solar/power", "--data", data)

    clients = [cleanup.enter_context(closing(Raw(balancer))) for _ in range(2)]  # One for each gateway.
    for client in clients:
        assert client.connect("", username="", password=token.stdout.strip().encode()).connack.reason == 0

    for pid in re.findall(r"gateway\d +pid (\d+)", whole.output):
        os.kill(int(pid), signal.SIGTERM)
    assert [client.closing_reason() for client in clients] == [Reason.SERVER_SHUTTING_DOWN] * 2

    whole.stop(seconds=60)
    assert [pid for pid in re.findall(r"pid (\d+)", whole.output) if Path("/proc", pid).exists()] == []
