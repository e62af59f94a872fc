"""What `--every` holds back for a persistent session outlives the server."""

import pytest

from tests.support.raw import texts
from tests.support.site import Site


@pytest.mark.slow
def test_the_last_state_outlives_a_kill(launch):
    server = launch()
    Site(server).api("PUT", "views", {"filter": "room/#", "purpose": "ads", "every": 3600})
    reader = server.reader("!AP/room/HASH{ads}", client_id="r", persistent=True)
    for state in ("true", "unsure", "false"):
        server.publish("room/occupancy", state)
    assert server.received(reader) == ["true"]
    reader.ping()
    server.publish("sync", "the journal has the acknowledgements", retain=True)
    server.kill()
    assert texts([launch().client("r", persistent=True).message()]) == ["false"]
