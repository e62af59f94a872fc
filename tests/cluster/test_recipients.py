import json

import pytest

from tests.admin.test_recipients import ANN, Receiver
from tests.support.fleet import Fleet
from tests.support.ward import Ward


@pytest.mark.slow
def test_a_delivery_on_another_gateway_counts_and_that_one_takes_over(
    serve, cleanup, tmp_path, upstream, store
):
    first = Ward.started(cleanup, data=tmp_path / "first", upstream=upstream(), store=store())
    second = Fleet(serve())
    receiver = Receiver(cleanup, 500).added(
        first.admin, reader="anonymous", on=["consent.withdrawn", "subject.erased"]
    )
    first.admin.grant(ANN, "research")
    reader = second.reader("!AP/fleet/HASH{research}", "veilmq/notices/anonymous")
    second.publish(f"fleet/{ANN}/km")
    reader.message()
    first.admin.withdraw(ANN, "research")
    assert json.loads(reader.message().payload)["type"] == "withdrawal"
    first.stop()
    reference = second.admin.erase(ANN)["reference"]
    receiver.status = 204
    withdrawn, erased = receiver.events(2)
    assert (withdrawn["type"], withdrawn["data"]["subject"], erased["type"]) == (
        "consent.withdrawn",
        ANN,
        "subject.erased",
    )
    second.publish("!PBAC/CONFIRM", erased["data"]["token"])
    assert second.admin.receipt(reference)["recipients"][0]["confirmed"]
