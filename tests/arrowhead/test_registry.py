import pytest

from tests.arrowhead.api import INTERFACE, POWER, RULES, SYSTEMS, Admin, Caller, registration
from veilmq.arrowhead import registry, state


def unregister(caller, provider, port=1, service="wind"):
    query = f"service_definition={service}&system_name={provider}&port={port}"
    return caller.call("DELETE", f"/serviceregistry/unregister?{query}")[0]


def test_the_gateway_registers_its_services(gateway, admin):
    (entry,) = admin.find("POWER")
    assert (entry["serviceUri"], entry["secure"], entry["metadata"]["action"]) == (
        "solar/power",
        "TOKEN",
        "SUBSCRIBE",
    )
    assert (entry["provider"]["systemName"], entry["provider"]["port"]) == ("veilmq", gateway.port)
    assert (entry["metadata"]["url"], entry["interfaces"][0]["interfaceName"]) == (gateway.url, INTERFACE)
    for part in (entry, entry["provider"], entry["serviceDefinition"], entry["interfaces"][0]):
        assert {"id", "createdAt", "updatedAt"} <= part.keys()


def test_a_provider_registers_replaces_and_unregisters(admin):
    mill = admin.user("mill")
    (status, first), (_, second) = (
        mill.register("mill", service="wind"),
        mill.register("mill", service="wind", version=2),
    )
    assert (status, second["id"], second["version"]) == (201, first["id"], 2)
    assert mill.find("wind") == [second]
    assert [unregister(mill, "mill", port) for port in (2, 1, 1)] == [400, 200, 400]
    assert mill.find("wind") == []


def test_only_an_admin_acts_for_another_provider(admin):
    eve = admin.user("eve")
    assert eve.register("mill", service="wind")[0] == 401
    assert admin.register("mill", service="wind")[0] == 201
    assert (unregister(eve, "mill"), unregister(admin, "mill")) == (401, 200)


def test_a_user_of_the_gateways_name_is_not_the_gateway(gateway, admin):
    assert admin.user("veilmq").register("veilmq", gateway.port, serviceUri="#")[0] == 401
    assert admin.find("power")[0]["serviceUri"] == "solar/power"


@pytest.mark.parametrize("address", ["127.0.0.1", "LocalHost", "::1"])
def test_the_gateways_address_is_an_admins_to_give(serve, address):
    gateway = serve()
    admin = Admin.of(gateway)
    mill = admin.user("mill")
    status, answer = mill.register("mill", gateway.port, address=address)
    assert (status, "this gateway's address" in answer["errorMessage"]) == (401, True)
    admin.ok("POST", SYSTEMS, {"systemName": "mill", "address": "127.0.0.1", "port": gateway.port})
    assert mill.register("mill", gateway.port, address=address)[0] == 201


def test_another_providers_address_is_refused(admin):
    assert admin.user("mill").register("mill", 7, address="broker.example")[0] == 201
    eve = admin.user("eve")
    assert [eve.register("eve", port, address="BROKER.example")[0] for port in (7, 8)] == [401, 201]


def test_a_provider_with_rules_cannot_move_itself(admin):
    mill = admin.user("mill")
    assert [mill.register("mill", port, "wind")[0] for port in (1, 2)] == [201, 201]
    admin.allow(None, "wind")
    assert unregister(mill, "mill", 2) == 200
    assert [mill.register("mill", port, "wind")[0] for port in (3, 2)] == [401, 201]


def test_a_bad_registration_is_named_and_changes_nothing(gateway, admin):
    mill = admin.user("mill")
    for more, cause in [
        ({"metadata": {"action": "SUBSCRIBE", "url": gateway.url}}, "metadata.url"),
        ({"metadata": {}}, "metadata.action"),
        ({"metadata": {"action": "PUBLISH", "purposes": "a|b"}}, "not a purpose"),
        ({"metadata": {"action": "PUBLISH", "note": "x" * 5000}}, "at most 4096"),
        ({"metadata": {"action": "PUBLISH", "note": "\ud800"}}, "metadata"),
        ({"serviceUri": "a/#/b"}, "filter"),
        ({"service": "solar/power"}, "serviceDefinition"),
        ({"interfaces": []}, "interfaces"),
        ({"address": f"127.0.0.1:{gateway.port}#"}, "address"),
        ({"address": f"127.0.0.1:{gateway.port}"}, "host name"),
        ({"port": 0}, "a port"),
        ({"endOfValidity": "soon"}, "endOfValidity"),
    ]:
        status, answer = mill.register("mill", **more)
        assert cause in answer.pop("errorMessage")
        assert answer == {
            "errorCode": status,
            "exceptionType": "INVALID_PARAMETER",
            "origin": "/serviceregistry/register",
        }
    assert admin.ok("GET", SYSTEMS)["count"] == 1


def test_a_query_narrows(admin):
    admin.register("a", 1, "wind", version=1, metadata={"action": "SUBSCRIBE", "site": "north"})
    admin.register("b", 2, "wind", version=3, interfaces=["http-secure-json"], secure="CERTIFICATE")
    admin.register("c", 3, "wind", endOfValidity="2001-01-01 00:00:00")
    for requirement, providers in [
        ({"interfaceRequirements": [None], "metadataRequirements": None}, "ab"),
        ({"interfaceRequirements": ["HTTP-SECURE-JSON"]}, "b"),
        ({"securityRequirements": ["TOKEN"]}, "a"),
        ({"metadataRequirements": {"site": "north"}}, "a"),
        ({"providerNameRequirement": "b"}, "b"),
        ({"minVersionRequirement": 2}, "b"),
        ({"versionRequirement": 2}, ""),
    ]:
        assert [one["provider"]["systemName"] for one in admin.find("wind", **requirement)] == list(providers)


def test_who_may_call_which_route(admin):
    ann, nobody, wrong = admin.user("ann"), Caller(admin.url), admin.as_user("ann", "guess")
    public = ["/authorization/publickey", "/authorization/jwks", "/orchestrator/echo"]
    assert [nobody.call("GET", path)[0] for path in public] == [200] * 3
    for route in [
        ("POST", "/serviceregistry/query"),
        ("POST", "/orchestrator/orchestration"),
        ("GET", "/authorization/revocations"),
    ]:
        assert (nobody.call(*route)[0], wrong.call(*route)[0]) == (401, 401)
        assert ann.call(*route)[0] in (200, 400)
    for base in (RULES, SYSTEMS, "/serviceregistry/mgmt"):
        for route in [("GET", base), ("POST", base), ("DELETE", f"{base}/1")]:
            assert ann.call(*route)[1]["errorMessage"] == "ann is not an admin"
    assert admin.user("root", admin=True).call("GET", RULES) == (200, {"data": [], "count": 0})
    assert ann.call("POST", "/serviceregistry/query", **{"Content-Length": str(1 << 30)})[0] == 413


def test_counts_are_limited(admin, monkeypatch):
    monkeypatch.setattr(registry, "MAX_PER_PROVIDER", 2)
    monkeypatch.setattr(state, "MAX_RECORDS", 5)
    assert [admin.register("mill", service=name)[0] for name in "abca"] == [201, 201, 400, 201]
    assert [admin.register("pump", 2, name)[0] for name in "ab"] == [201, 400]
    assert [admin.call("POST", SYSTEMS, {"systemName": name})[0] for name in "xyz"] == [201, 201, 400]


def test_a_system_goes_with_its_services_once_no_rule_names_it(admin):
    system = f"{SYSTEMS}/{admin.register('mill', service='wind')[1]['provider']['id']}"
    rule = admin.allow(None, "wind")
    assert [admin.call("DELETE", path)[0] for path in (system, rule, system, system)] == [400, 200, 200, 400]
    assert admin.find("wind") == []


def test_an_address_that_becomes_the_gateways_gets_no_tokens(cleanup, serve, tmp_path):
    admin = Admin.of(serve(data=tmp_path / "data"))
    admin.user("eve").ok(
        "POST", "/serviceregistry/register", registration("eve", 7, "wind", "gateway.example")
    )
    assert len(admin.consumer("ann", "wind").offers("wind")) == 1
    cleanup.close()
    admin = Admin.of(serve(data=tmp_path / "data", public_urls=["mqtt://gateway.example:7"]))
    assert admin.as_user("ann").offers("wind") == []


def test_a_renamed_gateway_withdraws_what_it_offered_under_its_old_name(cleanup, serve, tmp_path):
    serve(data=tmp_path / "data", services=[POWER])
    cleanup.close()
    assert Admin.of(serve(data=tmp_path / "data", system_name="north")).find("power") == []


def test_a_restart_withdraws_what_is_no_longer_configured(cleanup, serve, tmp_path):
    admin = Admin.of(serve(data=tmp_path / "data", services=[POWER]))
    admin.ok("POST", "/serviceregistry/mgmt", {**registration("", service="wind"), "providerSystem": None})
    admin.consumer("ann", "wind")
    cleanup.close()
    gateway = serve(data=tmp_path / "data")
    admin = Admin.of(gateway)
    assert admin.find("power") == []
    assert admin.as_user("ann").offers("wind")[0]["provider"]["port"] == gateway.port
