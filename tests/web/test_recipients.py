import re

from tests.admin.test_recipients import Receiver


def test_a_webhook_is_added_and_removed_and_a_receipt_is_found(office, cleanup):
    receiver, visitor = Receiver(cleanup, 500), office.visitor()
    assert visitor.get("/console/webhooks") == 200
    assert visitor.post("/console/webhooks", url=receiver.url) == 400
    assert visitor.post("/console/webhooks", url=receiver.url, **{"subject.erased": "on"}) == 200
    [secret], [hook] = re.findall(r"whsec_\S+", visitor.words), office.api("GET", "webhooks")
    reference = office.api("POST", "subjects/erase", {"subject": "annika"})["reference"]
    assert (visitor.get("/console/webhooks"), secret in visitor.words) == (200, False)
    assert (visitor.get("/console/erasures", reference=reference), hook["id"] in visitor.words) == (200, True)
    assert "annika" not in visitor.words
    assert visitor.get("/console/erasures", reference="none") == 404
    assert visitor.post("/console/webhooks/remove", webhook=hook["id"], sure="on") == 303
    assert office.api("GET", "webhooks") == []
