"""Which tokens get in, what they grant, and the reason that each of the others is given."""

import hmac
import time

import pytest
from joserfc import jwe, jwt
from joserfc.jwk import ECKey, OKPKey, RSAKey

from tests.identity.issuer import Issuer, KeyServer, base64, private_pem, public_pem, rsa_key, showing
from tests.support.raw import MARKER
from tests.support.site import Site, reason_of
from veilmq.mqtt import packets as p


def refusal(client):
    assert client.connack.reason == 0x87
    return reason_of(client.connack)


def resigned(token, algorithm, sign):
    text = f"{base64({'alg': algorithm})}.{token.split('.')[1]}"
    return f"{text}.{base64(sign(text.encode()))}"


def altered(issuer):
    header, _, signature = issuer.login("ann").split(".")
    return f"{header}.{issuer.login('root').split('.')[1]}.{signature}"


def keyed_with_the_public_key(issuer):
    return resigned(
        issuer.login(), "HS256", lambda text: hmac.digest(public_pem(issuer.key).encode(), text, "sha256")
    )


BAD_TOKENS = {
    "none": (lambda one: resigned(one.login(), "none", lambda _: b""), "the algorithm 'none'"),
    "hmac": (keyed_with_the_public_key, "the algorithm 'HS256'"),
    "unpinned": (lambda one: one.login(header={"alg": "RS384"}), "the algorithm 'RS384'"),
    "audience": (lambda one: one.login(aud="webshop"), "audience is not this gateway"),
    "issuer": (lambda one: one.login(iss="https://other.example"), "is not trusted"),
    "two issuers": (lambda one: one.login(header={"iss": "other"}), "must name one issuer"),
    "expired": (lambda one: one.login(lifetime=-1), "has expired"),
    "early": (lambda one: one.login(nbf=time.time() + 60), "not valid yet"),
    "endless": (lambda one: one.login(exp=None), "no expiry time"),
    "time as text": (lambda one: one.login(exp="never"), "must be a number"),
    "altered": (altered, "signature is wrong"),
    "another key": (lambda _: Issuer(key="other").login(), "signature is wrong"),
    "oversized": (lambda one: one.login(padding="x" * 20_000), "limits.token_size"),
    "own key": (lambda one: one.login(header={"jwk": one.jwk()}), "key source (jwk)"),
    "certificate": (lambda one: one.login(header={"x5c": ["AA"]}), "key source (x5c)"),
    "extension": (lambda one: one.login(header={"crit": ["exp"]}), "'crit' is not supported"),
    "no subject": (lambda one: one.login(sub=None), "claim sub is missing"),
    "rule field": (
        lambda one: one.login(acl=[{"permission": "allow", "action": "all", "topic": "#", "zone": "eu"}]),
        "field 'zone'",
    ),
    "bad filter": (lambda one: one.login(acl={"pub": ["a/#/b"]}), "not a topic filter"),
    "bad purpose": (lambda one: one.login(purposes=["#"]), "not a purpose"),
    "other gateway": (lambda one: one.paper(resourceUrl="mqtt://other.example#a"), "not this gateway"),
    "other action": (lambda one: one.paper(action="DELETE"), "PUBLISH or SUBSCRIBE"),
    "garbled": (lambda _: "eyJhbGciOiJSUzI1NiJ9.AAAA.AAAA", "not a well-formed JWT"),
}


@pytest.mark.parametrize("kind", BAD_TOKENS)
def test_a_bad_token_is_refused_with_its_reason(site, issuer, kind):
    make, words = BAD_TOKENS[kind]
    assert words in refusal(site.attempt("ann", make(issuer)))
    client = site.login("ann", issuer.login())
    assert words in reason_of(client.publish("fleet/ann/km", **showing(make(issuer))))


@pytest.mark.parametrize("field", ["jku", "x5u"])
def test_a_key_url_in_a_token_is_never_visited(site, issuer, field):
    with KeyServer(issuer) as keys:
        assert "key source" in refusal(site.attempt("", issuer.login(header={field: keys.url})))
    assert keys.requests == 0


def test_a_configured_audience_is_required(site):
    issuer = Issuer().trusted_by(site, audience="mqtt")
    reasons = [
        site.attempt("", issuer.login(aud=aud)).connack.reason for aud in (["a", "mqtt"], "veilmq", None)
    ]
    assert reasons == [0, 0x87, 0x87]


@pytest.mark.parametrize(
    ("algorithm", "key"), [("ES256", ECKey.generate_key()), ("Ed25519", OKPKey.generate_key())]
)
def test_elliptic_keys(site, algorithm, key):
    site.api("PUT", "issuers", {"name": "curve", "public_key": key.as_pem(private=False).decode()})
    claims = {"iss": "curve", "sub": "ann", "exp": int(time.time()) + 60, "acl": {"pub": ["a"]}}
    assert site.login("", jwt.encode({"alg": algorithm}, claims, key, [algorithm])).publish("a").reason == 0


def test_a_paper_token_is_for_one_system_one_topic_and_one_action(site, issuer):
    token = issuer.paper("panel", "solar/power", "PUBLISH")
    assert "another system" in refusal(site.attempt(properties=showing(token, system="meter")))
    panel = site.login(properties=showing(token, system="panel"))
    assert panel.publish("solar/power").reason == 0
    assert "no token of this connection" in reason_of(panel.publish("solar/heat"))
    assert panel.subscribe("solar/power") == [0x87]
    assert panel.subscribe("solar/#", properties=showing(issuer.paper("panel", "solar/#", "SUBSCRIBE"))) == [
        1
    ]
    assert panel.publish("solar/heat", **showing(issuer.paper("meter", "solar/heat"))).reason == 0x87


def test_per_packet_judges_each_packet_by_its_own_token(serve):
    site = Site(serve(per_packet=True))
    issuer = Issuer().trusted_by(site)
    power, heat = issuer.paper(topic="solar/power"), issuer.paper(topic="solar/heat")
    panel = site.login(properties=showing(power, heat))
    assert [panel.publish("solar/power", **showing(one)).reason for one in (power, power, heat)] == [
        0,
        0,
        0x87,
    ]
    panel.publish("solar/power", qos=0)
    assert panel.closing_reason() == 0x87
    assert site.operator.publish("solar/power").reason == 0


def test_one_token_s_purpose_never_combines_with_another_s_topic(site, issuer):
    site.reserve("#", "billing,rescue")
    site.reserve(MARKER, "billing,rescue")
    km = issuer.paper("books", "fleet/km", "SUBSCRIBE", purposes=["billing"])
    place = issuer.paper("books", "fleet/loc", "SUBSCRIBE", purposes=["rescue"])
    reader = site.login(properties=showing(km, place))
    assert reader.subscribe("!AP/fleet/loc{billing}", "!AP/fleet/HASH{billing}") == [0x87, 1]
    site.publish("fleet/loc", "place")
    site.publish("fleet/km", "km")
    assert reader.message().payload == b"km"


def test_a_session_keeps_its_right_and_its_queue_through_a_lapse(site, issuer):
    def resume(*tokens):
        return site.attempt(client_id="books", persistent=True, properties=showing(marker, *tokens))

    marker, end = issuer.paper("books", MARKER, "SUBSCRIBE"), time.time() + 2
    resume(issuer.paper("books", "solar/#", "SUBSCRIBE", exp=end)).disconnect()
    reader = resume()
    assert reader.subscribe("solar/#", MARKER) == [1, 1]
    reader.disconnect()
    site.publish("solar/power", "queued")
    site.login("", issuer.login("clock", exp=end)).closing_reason()
    assert "renew it in CONNECT" in refusal(resume())
    assert site.received(resume(issuer.paper("books", "solar/#", "SUBSCRIBE"))) == ["queued"]


def test_an_outside_principal_is_never_the_local_user_of_that_name(site, issuer):
    site.user("ann", publish=["#"], admin=True)
    site.login("ann", client_id="car")
    assert site.login("ann", issuer.login("ann", acl=None)).publish("a").reason == 0x87
    assert site.attempt("ann", issuer.login("ann"), client_id="car").connack.reason == 0x87
    assert site.call("GET", "users", authorization=f"Bearer {issuer.login('ann')}")[0] == 403


def rule(permission, action, topic, **more):
    return {"permission": permission, "action": action, "topic": topic, **more}


def test_rules_as_emqx_writes_them(site, issuer):
    acl = [
        rule("deny", "publish", "u/ann/secret"),
        rule("allow", "publish", "u/${username}/#"),
        rule("allow", "publish", "c/${clientid}", qos=[1], retain=False),
        rule("allow", "subscribe", "eq jobs/#"),
        rule("deny", "all", "#"),
    ]
    client = site.login("bob", issuer.login("ann", acl=acl), client_id="car")
    uses = [("u/ann/km", 1, False), ("c/car", 1, False)]
    uses += [("u/ann/secret", 1, False), ("u/bob/km", 1, False), ("c/car", 2, False), ("c/car", 1, True)]
    assert [client.publish(topic, "x", qos, retain).reason for topic, qos, retain in uses] == [0] * 2 + [
        0x87
    ] * 4
    assert client.subscribe("jobs/#", "jobs/1", "u/ann/km") == [1, 0x87, 0x87]
    site.publish("jobs/1", "job")
    assert client.message().payload == b"job"


@pytest.fixture
def arrowhead(serve, tmp_path):
    (tmp_path / "provider.key").write_text(private_pem(rsa_key("provider")))
    service = {"name": "solar-power", "topic": "solar/power", "action": "publish"}
    site = Site(serve(provider_key_file=tmp_path / "provider.key", services=[service]))
    issuer = Issuer("Authorization").trusted_by(site)

    def connect(provider="provider", enc="A256CBC-HS512", system="panel", **claims):
        usual = {
            "iss": "Authorization",
            "cid": "panel.cloud.op",
            "sid": "solar-power",
            "iid": "MQTT-SECURE-JSON",
        }
        signed, header = issuer.sign({**usual, **claims}, alg="RS512"), {"alg": "RSA-OAEP-256", "enc": enc}
        key = RSAKey.import_key(public_pem(rsa_key(provider)))
        token = jwe.encrypt_compact({**header, "cty": "JWT"}, signed, key, list(header.values()))
        return site.attempt(properties=showing(token, system=system))

    return connect


def test_arrowhead_s_nested_token(arrowhead):
    panel = arrowhead()
    assert [panel.publish(topic).reason for topic in ("solar/power", "solar/heat")] == [0, 0x87]
    assert "another provider" in refusal(arrowhead(provider="other"))
    assert "encryption algorithm" in refusal(arrowhead(enc="A128GCM"))
    assert "not among this gateway's" in refusal(arrowhead(sid="wind"))
    assert "another system" in refusal(arrowhead(system="meter"))
    assert "has expired" in refusal(arrowhead(exp=1))


@pytest.mark.parametrize("way", ["token", "id", "principal", "issuer", "key"])
def test_a_token_that_is_taken_back_ends_its_connection(site, issuer, way):
    token = issuer.login(jti="7")
    client = site.login("", token)
    bystander = site.operator
    {
        "token": lambda: site.api("POST", "tokens/revoke", {"token": token}),
        "id": lambda: site.api("POST", "tokens/revoke", {"id": "7", "issuer": issuer.name}),
        "principal": lambda: site.set_status(f"{issuer.name}:ann", "revoked"),
        "issuer": lambda: site.api("DELETE", "issuers", name=issuer.name),
        "key": lambda: Issuer(key="other").trusted_by(site),
    }[way]()
    assert client.closing_reason() == site.attempt("", token).connack.reason == 0x87
    bystander.ping()


def test_a_revoked_token_is_refused_on_a_packet_that_carried_it_before(site, issuer):
    token = issuer.paper(topic="solar/heat")
    panel = site.login(properties=showing(issuer.paper()))
    assert [panel.publish("solar/heat", **showing(token)).reason for _ in range(3)] == [0] * 3
    site.api("POST", "tokens/revoke", {"token": token})
    assert "has been revoked" in reason_of(panel.publish("solar/power", **showing(token)))
    assert panel.publish("solar/heat").reason == 0x87


def test_a_will_outlasts_its_token_s_expiry_but_not_its_revocation(site, issuer):
    reader, revoked = site.login("", issuer.login("books"), reading=["fleet/#"]), issuer.login("bob")
    site.login("", revoked, will=p.Publish("fleet/gone", b"revoked"))
    site.api("POST", "tokens/revoke", {"token": revoked})
    site.login("", issuer.login(lifetime=1), will=p.Publish("fleet/gone", b"expired"))
    assert reader.message().payload == b"expired"


def test_this_server_s_tokens_follow_their_user(site):
    site.user("ann", publish=["a"], deny=["b/secret"])
    following, stated = site.token("ann"), site.token("ann", publish=["b/#"])
    client, other = site.login("", following), site.login("", stated)
    site.user("ann", publish=["c"], deny=["b/secret"])
    assert [client.publish(topic).reason for topic in "ac"] == [0x87, 0]
    assert [other.publish(topic).reason for topic in ("b/1", "b/secret", "c")] == [0, 0x87, 0x87]
    site.api("DELETE", "users", name="ann")
    site.user("ann", publish=["#"])
    assert "has been removed" in refusal(site.attempt("", following))


def test_rotation_keeps_earlier_tokens_unless_told_not_to(site):
    token = site.token("ann", publish=["a"])
    site.api("POST", "tokens/rotate", {})
    client = site.login("", token)
    site.api("POST", "tokens/rotate", {"revoke_earlier": True})
    assert client.closing_reason() == 0x87
    assert site.attempt("", site.token("ann", publish=["a"])).connack.reason == 0


@pytest.mark.parametrize("name", ["a%40b", "urn:x:1"])
def test_an_outside_principal_is_revoked_by_the_name_in_its_token(site, issuer, name):
    site.set_status(f"{issuer.name}:{name}", "revoked")
    assert "is revoked" in refusal(site.attempt("", issuer.login(name)))


def test_a_denial_holds_whatever_its_placeholder_and_limits_reserving_too(site, issuer):
    acl = [rule("deny", "all", "f/${username}/cfg"), rule("allow", "all", "f/#")]
    assert site.login("", issuer.login("a/b", acl=acl)).publish("f/a/b/cfg").reason == 0x87
    client = site.login("", site.token("ann", reserve=["a/#"], deny=["a/secret"]))
    assert [client.publish(f"!RESERVE/a/{one}{{p}}").reason for one in ("open", "secret")] == [0, 0x87]


def test_each_token_s_purpose_is_tried(site, issuer):
    site.reserve("fleet/#", "billing")
    tokens = [issuer.login(purposes=purpose) for purpose in ("ads", "billing")]
    reader = site.login(properties=showing(*tokens), reading=["fleet/#"])
    site.publish("fleet/km", "42")
    assert site.received(reader) == ["42"]
