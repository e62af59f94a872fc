import subprocess
from pathlib import Path

import pytest

from tests.support.waiting import DEADLINE, absent, program

FOLDER = Path(__file__).parent / "mqttjs"


@pytest.mark.parametrize("scheme", ["ws", "wss"])
def test_mqttjs_gets_only_what_its_purpose_allows(door, authority, scheme, version):
    if not (FOLDER / "node_modules/mqtt").is_dir():
        absent("MQTT.js is not installed: run `npm install --no-package-lock` in tests/transport/mqttjs")
    door = door(scheme)
    door.gateway.reserve("home/#", "billing")
    witness = door.gateway.reader("!AP/home/#{billing}")
    words = [program("node", "nodejs"), FOLDER / "client.js", door.url, str(version), authority.ca_file]
    assert subprocess.check_output(words, text=True, timeout=DEADLINE) == "home/power 3142\nmarker end\n"
    assert door.gateway.received(witness) == ["picture", "3142"]
