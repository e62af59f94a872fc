import json
import ssl

import pytest

from tests.arrowhead.api import PASSWORD, POWER, REPORT, RULES, Admin, Caller, claims_of, log_in
from tests.support.certificates import Authority
from tests.support.waiting import DEADLINE, eventually
from veilmq import Orchestrator, PurposeClient, Refused
from veilmq.errors import StoreError
from veilmq.folder import DataFolder
from veilmq.store.tables import directory


def test_a_token_grants_its_service_and_no_more(gateway, admin):
    token = admin.consumer("ann").token()
    claims = claims_of(token)
    assert (claims["resourceUrl"], claims["action"]) == (f"{gateway.url}#solar/power", "SUBSCRIBE")
    ann, panel = log_in(gateway, token), log_in(gateway, admin.consumer("panel", "report").token("report"))
    assert ann.subscribe("solar/power", "solar/condition") == [1, 0x87]
    assert ann.publish("solar/power", "forged").reason == 0x87
    panel.publish("solar/power", "3 kW")
    assert ann.message().payload == b"3 kW"


def test_a_service_states_its_purposes_and_the_settings_the_lifetime(serve):
    services = [{**POWER, "purposes": ["billing", "upkeep"]}]
    claims = claims_of(
        Admin.of(serve(services=services, authority={"token_lifetime": 90})).consumer("ann").token()
    )
    assert claims["purposes"] == ["billing", "upkeep"]
    assert claims["exp"] - claims["iat"] in (90, 91)


def test_no_rule_no_token(admin):
    admin.consumer("ann")
    eve = admin.consumer("eve", "report")
    assert eve.offers() == []
    assert eve.orchestrate(requester="ann")[0] == 401
    assert admin.orchestrate(requester="ann")[0] == 401


def test_a_rule_for_anyone_has_to_say_so(admin):
    ann, form = admin.user("ann"), admin.rule_form(None)
    for bad in (
        {"consumerId": None},
        {"consumerId": True},
        {"consumerId": 999},
        {"interfaceIds": [1]},
        {"serviceDefinitionIds": [1]},
    ):
        assert admin.call("POST", RULES, {**form, **bad})[0] == 400
    assert ann.offers() == []
    assert admin.allow(None) == admin.allow(None)
    assert claims_of(ann.token())["systemName"] == "ann"


def test_a_rule_covers_only_its_interfaces(admin):
    admin.register("mill", service="wind", interfaces=["HTTP-SECURE-JSON", "MQTT-SECURE-JSON"])
    form = admin.rule_form("ann", "wind")
    admin.ok("POST", RULES, {**form, "interfaceIds": form["interfaceIds"][:1]})
    (offer,) = admin.user("ann").offers("wind")
    assert ([one["interfaceName"] for one in offer["interfaces"]], offer["authorizationTokens"]) == (
        ["HTTP-SECURE-JSON"],
        {},
    )


def test_a_consumer_chooses_among_providers(admin):
    admin.register("mill")
    ann, preferred = admin.consumer("ann"), [{"providerSystem": {"systemName": "mill"}}]
    for more, providers in [
        ({}, ["veilmq", "mill"]),
        ({"preferredProviders": preferred}, ["mill", "veilmq"]),
        ({"preferredProviders": preferred, "orchestrationFlags": {"onlyPreferred": True}}, ["mill"]),
        ({"orchestrationFlags": {"matchmaking": True}}, ["veilmq"]),
    ]:
        assert [offer["provider"]["systemName"] for offer in ann.offers(**more)] == providers


def test_deleting_a_rule_revokes_its_tokens_and_no_others(gateway, admin):
    ann, bob = admin.consumer("ann"), admin.consumer("bob")
    token, other = ann.token(), log_in(gateway, bob.token())
    reader = log_in(gateway, token)
    admin.ok("DELETE", ann.rule)
    assert (reader.closing_reason(), ann.offers(), other.subscribe("solar/power")) == (0x87, [], [1])
    admin.allow("ann")
    assert [log_in(gateway, one).connack.reason for one in (token, ann.token())] == [0x87, 0]


def test_a_rule_stays_if_its_revocation_cannot_be_stored(cleanup, serve, tmp_path, monkeypatch):
    def fail(*_):
        raise StoreError("the disk is full")

    admin = Admin.of(serve(data=tmp_path / "data", services=[POWER]))
    ann = admin.consumer("ann")
    with monkeypatch.context() as patch:
        patch.setattr(directory, "write", fail)
        assert admin.call("DELETE", ann.rule)[0] == 500
    cleanup.close()
    assert Admin.of(serve(data=tmp_path / "data")).ok("GET", RULES)["count"] == 1


@pytest.mark.slow
def test_rules_and_revocations_survive_a_kill(launch, tmp_path, monkeypatch):
    def start():
        server, folder = launch(), DataFolder(tmp_path / "data")
        return server, Admin(folder.running_server().http, folder)

    monkeypatch.setenv("VEILMQ_PUBLIC_URLS", "mqtt://gateway.example")
    monkeypatch.setenv("VEILMQ_SERVICES", json.dumps([POWER]))
    server, admin = start()
    ann, bob = admin.consumer("ann"), admin.consumer("bob")
    tokens = ann.token(), bob.token()
    admin.ok("DELETE", bob.rule)
    server.kill()
    server, admin = start()
    assert [log_in(server, token).connack.reason for token in tokens] == [0, 0x87]
    assert [len(admin.as_user(name).offers()) for name in ("ann", "bob")] == [1, 0]
    assert admin.allow("bob") != bob.rule


def test_only_a_whole_login_token_is_a_login(admin):
    ann = admin.consumer("ann")
    whole, narrow = (
        admin.ok("POST", "/v1/tokens", {"user": "ann", **rights})["token"]
        for rights in ({}, {"publish": ["x"]})
    )
    callers = [Caller(admin.url, "ann", f"Bearer {token}") for token in (whole, narrow, ann.token())]
    assert [one.orchestrate()[0] for one in callers] == [200, 401, 401]
    admin.set_status("ann", "suspended")
    assert [one.orchestrate()[0] for one in (callers[0], ann)] == [401, 401]


def test_a_certificate_is_a_login(serve, https, certificates, tmp_path):
    def caller(common_name, issuer=certificates, **more):
        tls = ssl.create_default_context(cafile=certificates.ca_file)
        if common_name:
            tls.load_cert_chain(*issuer.issue(common_name))
        return Caller(gateway.server.https, "ann", tls=tls, **more)

    gateway = serve(services=[POWER], authority={**https, "cloud": "solar.acme"})
    admin = Admin.of(gateway)
    admin.consumer("ann")
    assert [len(caller(name).offers()) for name in ("ann", "ann.solar.acme.arrowhead.eu")] == [1, 1]
    for name in (None, "bob", "ann.example.com", "ann.wind.acme.arrowhead.eu"):
        assert caller(name).orchestrate()[0] == 401
    assert caller("ann", authorization="Bearer wrong").orchestrate()[0] == 401
    with pytest.raises((ssl.SSLError, ConnectionError)):
        caller("ann", Authority(tmp_path / "stranger")).orchestrate()
    as_admin = caller(None, authorization=f"Bearer {gateway.server.folder.token()}")
    assert (as_admin.call("GET", RULES)[0], as_admin.call("GET", "/v1/users")[0]) == (200, 404)
    admin.set_status("ann", "suspended")
    assert (
        caller("ann").call("POST", "/serviceregistry/query", {"serviceDefinitionRequirement": "power"})[0]
        == 401
    )


def test_the_python_client_renews_until_its_rule_is_deleted(serve, cleanup):
    def connect(name, service):
        found = Orchestrator(admin.url, name, password=PASSWORD).orchestrate(service)
        return found, cleanup.enter_context(PurposeClient(found.url, token=found))

    gateway = serve(services=[POWER, REPORT], authority={"token_lifetime": 2})
    admin = Admin.of(gateway)
    rule = admin.consumer("ann").rule
    admin.consumer("panel", "report")
    (_, panel), (power, ann) = connect("panel", "report"), connect("ann", "power")
    ann.subscribe(power.topic)
    first_gone = {"token": power.token}
    eventually(lambda: "expired" in admin.ok("POST", "/v1/tokens/inspect", first_gone)["reason"])
    panel.publish(power.topic, "renewed")
    assert next(ann.messages(timeout=DEADLINE)).text == "renewed"
    admin.ok("DELETE", rule)
    panel.publish(power.topic, "too late")
    with pytest.raises(Refused):
        next(ann.messages(timeout=DEADLINE))


def test_the_flags_mean_what_they_mean_in_arrowhead(admin):
    admin.register("mill", address="mill.example", metadata={"action": "SUBSCRIBE", "unit": "kW"})
    admin.register("dam", address="::1", port=2)
    ann = admin.consumer("ann")
    wanted = {"serviceDefinitionRequirement": "power", "metadataRequirements": {"unit": "kW"}}
    for flags, providers in [
        ({}, ["veilmq", "mill", "dam"]),
        ({"metadataSearch": False}, ["veilmq", "mill", "dam"]),
        ({"metadataSearch": True}, ["mill"]),
        ({"onlyIPv6AddressResponse": True}, ["dam"]),
        ({"onlyIPAddressResponse": True, "metadataSearch": True}, []),
    ]:
        offers = ann.offers(requestedService=wanted, orchestrationFlags=flags)
        assert [offer["provider"]["systemName"] for offer in offers] == providers
    abroad = [{"providerSystem": {"systemName": "mill"}, "providerCloud": {"name": "other"}}]
    for flag in ("onlyPreferred", "triggerInterCloud", "externalServiceRequest"):
        status, answer = ann.orchestrate(orchestrationFlags={flag: True}, preferredProviders=abroad)
        assert (status, flag in answer["errorMessage"]) == (400, True)


def test_the_core_services_are_found_as_the_java_library_finds_them(admin):
    ann = admin.consumer("ann")
    assert ann.register("ann", service="Orchestration-Service")[0] == 400
    (orchestration,), (key,) = ann.find("orchestration-service"), ann.find("auth-public-key")
    for entry in (orchestration, key):
        assert f"http://{entry['provider']['address']}:{entry['provider']['port']}" == ann.url
        assert ann.ok("GET", f"/{entry['serviceUri'].split('/')[1]}/echo") == "Got it!"
    form = {
        "requesterSystem": {"systemName": "ann"},
        "requestedService": {"serviceDefinitionRequirement": "power"},
    }
    assert len(ann.ok("POST", orchestration["serviceUri"], form)["response"]) == 1
    assert ann.ok("GET", key["serviceUri"]).startswith("MII")
