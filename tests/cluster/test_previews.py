"""A preview and an explanation take in the connections of every gateway."""

import pytest

from tests.support.waiting import eventually

pytestmark = pytest.mark.slow


def test_the_other_gateways_connections_are_previewed_and_explained(pair, monkeypatch):
    monkeypatch.setattr("veilmq.cluster.questions.PIECE_LENGTH", 40)
    one, other = pair
    one.admin.grant("ann", "ads")
    other.reader_for("ads", client_id="there")
    other.reader_for("ads", client_id="away", persistent=True).disconnect()

    def affected():
        found = one.admin.preview(lambda admin: admin.withdraw("ann", "ads"))["effects"]
        return [(each["client_id"], each["filter"], each["connected"]) for each in found]

    eventually(lambda: affected() == [("away", "fleet/ann/#", False), ("there", "fleet/ann/#", True)])
    assert one.admin.explain("fleet/ann/km", client_id="there")["allowed"]
