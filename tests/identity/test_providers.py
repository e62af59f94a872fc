"""Discovery, roles and `acl` claims, in the shapes that Keycloak, Entra ID and EMQX document."""

import json
import ssl

import pytest

from tests.identity.issuer import Issuer, KeyServer
from tests.support.process import veilmq
from tests.support.site import Site, reason_of
from veilmq import AdminClient, Refused
from veilmq.errors import SettingsError
from veilmq.identity import discovery
from veilmq.identity.acl import read_acl

WELL_KNOWN = "/.well-known/openid-configuration"


def writable(client, *topics):
    return [topic for topic in topics if client.publish(topic, "x", 1).reason < 0x80]


def test_an_acl_as_text_with_each_of_emqxs_placeholders(site, issuer):
    acl = {
        "pub": [
            "a/${username}",
            "eq b/${username}",
            "eq c/${other}",
            "d/${$}{username}",
            "${client_attrs.ward}/#",
        ]
    }
    client = site.login("x", issuer.login(acl=json.dumps(acl), client_attrs={"ward": "east"}))
    allowed = ["a/ann", "b/${username}", "c/${other}", "d/${username}", "east/1"]
    assert writable(client, *allowed, "b/ann", "d/ann", "west/1") == allowed
    for claims, cause in [
        ({"acl": "{'pub': []}"}, "not JSON"),
        ({"acl": "[" * 5000}, "not JSON"),
        ({"acl": "null"}, "must be a list of rules"),
        ({"acl": acl}, "client_attrs"),
        ({"acl": acl, "client_attrs": {"ward": "+"}}, "client_attrs"),
    ]:
        assert cause in reason_of(site.attempt("x", issuer.login(**claims)).connack)
    rules = [{"permission": "deny", "action": "all", "topic": "eq a/${username}"}]
    assert read_acl(json.dumps(rules), None) == read_acl(rules, None)


def test_an_issuer_is_added_by_its_url_alone(site, cleanup):
    server, admin = cleanup.enter_context(KeyServer(Issuer())), AdminClient.local(site.data)
    url = f"{server.origin}/tenant/"
    for document, cause in [
        ({"issuer": url[:-1], "jwks_uri": server.url}, "must be identical"),
        ({"issuer": f"{server.origin}/{{tenantid}}/", "jwks_uri": server.url}, "your tenant's id"),
        ({"issuer": url}, "with an issuer and a jwks_uri"),
    ]:
        server.pages[f"/tenant{WELL_KNOWN}"] = document
        with pytest.raises(Refused, match=cause):
            admin.add_issuer(url)
    assert site.api("GET", "issuers") == []
    server.pages[f"/tenant{WELL_KNOWN}"] = {"issuer": url, "jwks_uri": server.url}
    added = veilmq("issuer", "add", url, "--audience", "mqtt", "--data", site.data)
    assert "realm_access.roles" in added.stdout, added.stderr
    veilmq("issuer", "role", "add", url, "Write", "--claim", "roles", "--publish", "a", "--data", site.data)
    admin.add_issuer(url, audience="mqtt")
    client = site.login("x", Issuer(url).login(acl=None, aud="mqtt", roles=["Write"]))
    assert writable(client, "a", "b") == ["a"]


def test_an_https_issuer_has_no_keys_over_http(monkeypatch):
    document = {"issuer": "https://localhost", "jwks_uri": "http://localhost/keys"}
    monkeypatch.setattr(discovery, "fetch", lambda *_: (200, json.dumps(document).encode()))
    with pytest.raises(SettingsError, match="not https"):
        discovery.discover_keys("https://localhost", ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))


def test_roles_are_found_only_in_the_claim_that_is_named(site, issuer):
    admin = AdminClient.local(site.data)
    claims = ["realm_access.roles", "resource_access.mqtt.example.roles", "groups", "roles", "scp"]
    for claim in claims:
        admin.add_issuer_role(issuer.name, "nurse", claim=claim, publish=[claim])
    denial = [{"permission": "deny", "action": "all", "topic": "roles"}]
    for stated, topics in [
        ({"realm_access": {"roles": ["offline_access", "nurse"]}}, [claims[0]]),
        ({"resource_access": {"mqtt.example": {"roles": ["nurse"]}}}, [claims[1]]),
        ({"resource_access": {"shop": {"roles": ["nurse"]}}, "realm_access": None}, []),
        ({"groups": ["nurse"], "roles": "nurse", "scp": "read nurse"}, claims[2:]),
        ({"groups": "student nurse", "roles": ["Nurse", {"nurse": 1}], "scp": "nurses"}, []),
        ({"groups": ["nurse"], "roles": ["nurse"], "acl": denial}, ["groups"]),
    ]:
        client = site.login("x", issuer.login(**{"acl": None, "aud": "veilmq", **stated}))
        assert writable(client, *claims) == topics
    assert "no audience" in reason_of(site.attempt("x", issuer.login(roles=["nurse"])).connack)


def test_a_roles_rights_are_its_own_and_follow_each_change(serve):
    site = Site(serve())
    issuer, admin = Issuer().trusted_by(site), AdminClient.local(site.data)
    token = issuer.login(acl=None, aud="veilmq", roles=["nurse", "analyst"])
    assert writable(site.login("x", token), "ward") == []
    admin.add_issuer_role(
        issuer.name, "nurse", claim="roles", publish=["ward"], subscribe=["ward"], purposes=["care"]
    )
    admin.add_issuer_role(issuer.name, "analyst", claim="roles", subscribe=["totals"], purposes=["research"])
    client = site.login("x", token)
    assert writable(client, "ward") == ["ward"]
    roles = site.api("POST", "tokens/inspect", {"token": token})["roles"]
    assert [role["value"] for role in roles] == ["analyst", "nurse"]
    assert client.subscribe("!AP/ward{care}", "!AP/ward{research}", "!AP/totals{research}") == [1, 0x87, 1]
    admin.add_issuer_role(issuer.name, "nurse", claim="roles", publish=["desk"])
    assert writable(client, "ward", "desk") == ["desk"]
    admin.remove_issuer_role(issuer.name, "nurse", claim="roles")
    assert writable(client, "ward", "desk") == []
    with pytest.raises(Refused, match="no role"):
        admin.remove_issuer_role(issuer.name, "nurse", claim="roles")
