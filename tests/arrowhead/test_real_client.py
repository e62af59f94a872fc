"""The PyPI package arrowhead-client, unchanged."""

import json
import subprocess
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from tests.arrowhead.api import PASSWORD, SYSTEMS, Admin, log_in
from tests.support.waiting import absent

PYTHON = Path(__file__).parents[2] / "build/arrowhead/bin/python"
SCRIPT = Path(__file__).parent / "client/system.py"


@pytest.mark.slow
def test_it_registers_and_orchestrates_by_certificate(serve, https, certificates, tmp_path):
    def run(action, name):
        files = *certificates.issue(f"{name}.solar.acme.arrowhead.eu"), certificates.ca_file
        words = [PYTHON, SCRIPT, action, name, gateway.port, urlsplit(gateway.server.https).port, *files]
        return json.loads(subprocess.check_output(list(map(str, words)), cwd=tmp_path, timeout=60))

    if not PYTHON.exists():
        absent("arrowhead-client is not installed (run `make arrowhead-client`)")
    gateway = serve(authority=https)
    admin = Admin.of(gateway)
    admin.user("broker", publish=["solar/#"])
    admin.user("dashboard")
    assert "this gateway's address" in run("provide", "broker")["refused"]
    admin.ok("POST", SYSTEMS, {"systemName": "broker", "address": "127.0.0.1", "port": gateway.port})
    assert run("provide", "broker").startswith("-----BEGIN PUBLIC KEY-----")

    admin.allow("dashboard", "solar-power")
    found = run("consume", "dashboard")
    assert found["endpoint"] == f"127.0.0.1:{gateway.port}/solar/+/power"
    reader = log_in(gateway, found["token"], "dashboard")
    assert reader.subscribe("solar/+/power") == [1]
    gateway.client(username="broker", password=PASSWORD.encode()).publish("solar/1/power", "3 kW")
    assert reader.message().payload == b"3 kW"

    run("withdraw", "broker")
    assert admin.find("solar-power") == []
