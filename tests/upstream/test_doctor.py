import json
from contextlib import closing

import pytest

from tests.support.process import veilmq
from tests.support.raw import Raw
from veilmq.config.settings import Settings
from veilmq.doctor.checks import examine
from veilmq.upstream.access import UpstreamAccess

UNLIMITED = "max_queued_messages 0"


def doctor(*flags):
    done = veilmq("doctor", "--json", *flags)
    return done.returncode, {
        one["check"]: one["status"] for one in json.loads(done.stdout) if one["status"] != "ok"
    }


def test_an_open_mosquitto_works_but_can_be_gone_around_and_nothing_is_left_on_it(serve, mosquitto):
    broker = mosquitto(UNLIMITED)
    warnings = {"bridges": "warning", "way around the gateway": "warning"}
    assert doctor("--data", serve(upstream=broker.url).data) == (0, warnings)
    with closing(Raw(broker.port).connect()) as client:
        client.subscribe("#")
        client.publish("end")
        assert client.message().topic == "end"


def test_a_closed_mosquitto_with_fewer_features(mosquitto):
    broker = mosquitto("max_qos 1", "retain_available false", UNLIMITED, users={"gateway": "secret"})
    lacking = {"QoS 2": "warning", "stamp on retained messages": "warning", "bridges": "warning"}
    assert doctor("--upstream", f"mqtt://gateway:secret@127.0.0.1:{broker.port}") == (0, lacking)
    assert doctor("--upstream", broker.url) == (1, {"connection": "failed"})


@pytest.mark.slow
def test_a_queue_limit_is_found_without_filling_a_real_reader_s_queue(mosquitto, cleanup):
    broker = mosquitto()
    reader = cleanup.enter_context(closing(Raw(broker.port))).connect("real", persistent=True)
    reader.subscribe("#")
    reader.disconnect()
    findings = {one.check: one for one in examine(UpstreamAccess.of(Settings(upstream=broker.url)))}
    assert findings["queue limit"].status == "warning"
    assert "kept 1000: set max_queued_messages 0" in findings["queue limit"].detail
    other = cleanup.enter_context(closing(Raw(broker.port))).connect()
    other.publish("marker")
    reader = cleanup.enter_context(closing(Raw(broker.port))).connect("real", persistent=True)
    assert len(reader.until_marker()) < 20


def test_a_broker_that_strips_the_stamp_fails(gateway):
    """Another veilmq is such a broker."""
    status, problems = doctor("--upstream", gateway.url)
    assert status == 1
    assert [name for name, outcome in problems.items() if outcome == "failed"] == [
        f"stamp on {kind}" for kind in ("live messages", "queued messages", "retained messages", "wills")
    ]


def test_the_embedded_broker_needs_no_probe(gateway):
    assert doctor("--data", gateway.data) == (0, {})
