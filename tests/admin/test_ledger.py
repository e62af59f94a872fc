"""Consent is flipped through the API under load. The clients and the audit account for every copy."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.flipping import Reader, Record, Span
from tests.support.mosquitto import Mosquitto
from tests.support.site import Site

pytestmark = pytest.mark.slow

FLIPS = int(os.environ.get("LEDGER_FLIPS", "60"))
"""`make soak` asks for 1,000."""


@pytest.fixture(params=["embedded", "before Mosquitto"])
def site(request, launch, cleanup, tmp_path):
    if request.param == "embedded":
        return Site(launch())
    mosquitto = cleanup.enter_context(Mosquitto(tmp_path / "mosquitto", "max_queued_messages 1000000"))
    return Site(launch("--upstream", mosquitto.url))


def act(site, deed, subject, purpose):
    site.api("POST", "consents", {"act": deed, "subject": subject, "purpose": purpose})


def reader(site, record, name, purpose, *, version=5, stalls=False):
    site.user(name, subscribe=["fleet/#"], purposes=[purpose])
    client = site.login(
        name,
        client_id=name,
        version=version,
        reading=["fleet/+/1" if stalls else "fleet/#"],
        qos=2,
        properties={"receive_maximum": 1} if stalls else {},
    )
    return Reader(record, name, purpose, client, [1] if stalls else [0, 1, 2], stalls=stalls)


def flip(site, record, readers):
    for number in range(FLIPS):
        asked = record.tick()
        act(site, "withdrawn" if number % 2 else "granted", "ann", "research")
        record.flips.append(Span(asked, record.tick()))
        # Each state lasts until a round that began in it has been judged, so none goes untested.
        qos = number % 3
        begun = len(record.sent[qos]) + 1
        record.wait(lambda qos=qos, begun=begun: all(len(one.fences[qos]) > begun for one in readers))


def test_no_copy_is_forbidden_missing_or_miscounted(site):
    record = Record()
    site.api("PUT", "subjects/templates", {"template": "fleet/{subject}/#"})
    site.api("PUT", "purposes", {"path": "billing", "basis": "contract"})
    act(site, "granted", "bob", "research")
    site.user("car", publish=["fleet/#"])
    lab = reader(site, record, "lab", "research")
    accounts = reader(site, record, "accounts", "billing", version=4)
    slow = reader(site, record, "slow", "research/traffic", stalls=True)
    cars = [site.login("car", client_id=f"car{qos}") for qos in record.sent]

    with ThreadPoolExecutor(6) as pool:
        jobs = [pool.submit(one.read) for one in (lab, accounts, slow)]
        jobs += [pool.submit(record.publish, car, qos, [lab, accounts]) for qos, car in enumerate(cars)]
        try:
            flip(site, record, [lab])
        finally:
            record.stopping = True
            record.notify()
            for job in jobs:
                job.result()

    for one, at_least in (lab, FLIPS // 2), (slow, 1):
        found = record.judge(one)
        print(one.name, dict(found))
        assert (found["forbidden", "came"], found["owed", "withheld"]) == (0, 0), (one.name, found)
        assert min(found["owed", "came"], found["forbidden", "withheld"]) >= at_least, (one.name, found)
    assert len(accounts.copies) == sum(map(len, record.sent.values()))

    seen = {}
    for one in lab, accounts, slow:
        rounds = sum(len(record.sent[qos]) for qos in one.fences)
        assert sum(map(len, one.fences.values())) == rounds
        seen[one.name, one.purpose, "ann"] = len(one.copies), rounds - len(one.copies)
        seen[one.name, one.purpose, "bob"] = rounds, 0
    report = site.api("GET", "audit/report")
    assert {
        (x["reader"], x["purpose"], x["subject"]): (x["delivered"], x["withheld"]) for x in report
    } == seen
    assert len(site.api("GET", "consents/history", subject="ann")) == FLIPS
    assert site.api("GET", "audit/verify")["intact"]
