import json
import subprocess

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.process import veilmq
from tests.support.waiting import eventually, program
from veilmq.audit.meter import MAX_FLOWS, Meter
from veilmq.policy import verdicts


def test_metrics_count_by_reason_and_name_nobody(office):
    office.admin.grant("annika", "marketing")
    reader = office.reader_for("marketing", client_id="adverts")
    for name in "annika", "boris", "carla":
        office.publish(f"fleet/{name}/km", name)
    assert office.received(reader) == ["annika"]
    office.admin.report()
    scraper, token = office.stranger(), office.server.server.folder.token()
    assert scraper.ask("GET", "/metrics", Authorization=f"Bearer {token}") == 200
    families = text_string_to_metric_families(scraper.text)
    samples = {
        (one.name, one.labels.get("reason")): one.value for family in families for one in family.samples
    }
    assert (samples["veilmq_messages_total", "no-consent"], samples["veilmq_connections", None]) == (2, 2)
    assert [word for word in ("annika", "fleet", "adverts", "marketing") if word in scraper.text] == []

    [gateway] = json.loads(veilmq("status", "--json", "--data", office.data).stdout)["gateways"]
    assert (gateway["state"], gateway["withheld"]) == ("ready", 2)


def test_the_meter_is_bounded_and_forgets():
    meter = Meter()
    counts = {
        (verdicts.ALLOWED, f"reader{n}", "billing", None, 0, f"fleet/{n}/#", ()): 1 for n in range(1000)
    }
    meter.add(counts, 0, 1, by_first_level=True)
    assert (len(meter.flows(1)), meter.flows(1)[0].data, meter.flows(1)[0].per_second) == (
        MAX_FLOWS,
        "fleet/…",
        1,
    )
    meter.add(
        {**counts, (verdicts.WITHDRAWN, "quiet", "ads", "ann", 0, None, ()): 1}, 1, 2, by_first_level=True
    )
    assert (meter.rates(2), meter.flows(2)[-1].reader) == ((1000, 0.5), "quiet")
    assert meter.flows(10)[0].per_second == 0
    meter.add({}, 62, 63, by_first_level=True)
    assert (meter.flows(63), meter.totals[verdicts.ALLOWED]) == ([], 2000)


@pytest.mark.slow
def test_each_line_of_a_json_log_is_an_object(launch):
    server = launch("--log-format", "json")
    server.client('two "quoted"').publish("!RESERVE/a{b|c|d}")
    [line] = map(json.loads, eventually(server.log).splitlines())
    assert (line["level"], "command refused" in line["message"]) == ("warning", True)


@pytest.mark.slow
def test_the_api_is_described_with_no_server_running():
    document = json.loads(veilmq("openapi").stdout)
    assert {"/v1/consents", "/metrics"} < document["paths"].keys()
    assert {"bearer": []} in document["security"]
    assert document["paths"]["/v1/consents"]["post"]["responses"].keys() == {"200", "4XX", "5XX"}


@pytest.mark.parametrize("path", ["/healthz", "/readyz"])
def test_a_monitor_may_ask_with_head(office, path):
    assert office.stranger().ask("HEAD", path) == 200


def test_bash_completes_a_command():
    script = veilmq("completion", "bash").stdout
    typed = 'COMP_WORDS=(veilmq subject li); COMP_CWORD=2; _veilmq; echo "${COMPREPLY[@]}"'
    completed = subprocess.check_output(program("bash", "bash"), input=f"{script}\n{typed}", text=True)
    assert sorted(completed.split()) == ["link", "list"]


@pytest.mark.parametrize("query", ["page=0", "page=x", "page=99999999999", "q=%00", f"q={'x' * 600}"])
def test_a_bad_search_is_refused(office, query):
    assert office.visitor().get(f"/console/clients?{query}") == 400
