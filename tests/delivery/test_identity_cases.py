"""Faults of identity that other brokers' users have met, each with its right outcome."""

import time

import pytest

from tests.identity.issuer import Issuer, showing
from tests.support.certificates import Authority
from tests.support.raw import MARKER, texts
from tests.support.site import Site, reason_of
from tests.transport.wires import Door
from veilmq.mqtt import packets as p

NOT_AUTHORIZED = 0x87


@pytest.fixture
def site(serve):
    site = Site(serve())
    site.user("ann", publish=["fleet/${user}/#"], subscribe=["fleet/${user}/#"])
    site.user("billing", subscribe=["fleet/#"], purposes=["billing"])
    return site


def test_d9_an_alias_does_not_outlive_the_right(site):
    car, reader = site.login("ann"), site.login("billing", reading=["fleet/#"])
    assert car.publish("fleet/ann/loc", "1", topic_alias=1).reason == 0
    assert car.publish("", "2", topic_alias=1).reason == 0
    site.user("ann", publish=["elsewhere"])
    assert car.publish("", "3", topic_alias=1).reason == NOT_AUTHORIZED
    assert site.received(reader) == ["1", "2"]


def test_i1_an_idle_reader_s_token_expires(site):
    token = Issuer().trusted_by(site).login(lifetime=1.5)
    reader = site.login("", token, reading=["fleet/#"])
    closing = reader.expect(p.Disconnect)
    assert (closing.reason, reason_of(closing)) == (NOT_AUTHORIZED, "the token has expired: get a new one")
    site.publish("fleet/ann/loc")
    assert reader.receive() is None


@pytest.mark.parametrize("way", ["property", "command"])
def test_i2_a_token_is_renewed_without_reconnecting(site, way):
    def present(token):
        if way == "command":
            return client.publish("!PBAC/TOKEN", token)
        return client.publish("fleet/x", **showing(token))

    issuer = Issuer().trusted_by(site)
    end = time.time() + 2
    client, clock = (
        site.login("", issuer.login(exp=end)),
        site.login("", issuer.login("clock", exp=end + 0.2)),
    )
    assert "another principal's" in reason_of(present(issuer.login("bob")))
    assert present(issuer.login(lifetime=60)).reason < 0x80
    assert clock.closing_reason() == NOT_AUTHORIZED
    assert client.publish("fleet/x").reason < 0x80


@pytest.mark.parametrize("clean", [True, False])
def test_i3_a_session_belongs_to_whoever_made_it(site, clean):
    site.user("marketing", subscribe=["fleet/#"])
    site.login("billing", client_id="books", persistent=True, reading=["fleet/#"]).disconnect()
    for number in range(5):
        site.publish("fleet/ann/km", str(number))
    thief = site.attempt("marketing", client_id="books", persistent=True, clean=clean)
    assert thief.connack.reason == NOT_AUTHORIZED
    assert site.received(site.login("billing", client_id="books", persistent=True)) == list("01234")


@pytest.mark.parametrize("name", ["+", "#", "alice/x", None])
def test_i4_a_name_cannot_widen_a_placeholder(serve, name):
    own = {"publish": ["fleet/${user}/#"], "subscribe": ["fleet/${user}/#", MARKER]}
    site = Site(serve(allow_anonymous=True, anonymous=own))
    site.user(name or "alice", **own)
    client = site.login(name)
    assert client.subscribe("fleet/#", MARKER) == [NOT_AUTHORIZED, 1]
    for topic in ("fleet/alice/x/loc", "fleet//loc", "fleet/anonymous/loc"):
        assert client.publish(topic).reason == NOT_AUTHORIZED
        site.publish(topic)
    assert site.received(client) == []


def test_i5_a_revoked_user_has_no_way_in_and_leaves_nothing(serve, tmp_path, cleanup):
    authority = Authority(tmp_path / "authority")
    files = dict(zip(("cert_file", "key_file"), authority.issue("127.0.0.1"), strict=True))
    site = Site(
        serve(listeners=[{"url": "mqtts://127.0.0.1:0", "client_ca_file": authority.ca_file, **files}])
    )
    door = Door(site.server.server.listeners[1].url, authority.ca_file, cleanup, site)
    for name in ("ann", "bob"):
        site.user(name, publish=["fleet/#"])
    site.user("billing", subscribe=["fleet/#"])
    login, paper = site.token("ann"), site.token("ann", form="paper", publish=["fleet/ann/loc"])

    def ways_in():
        clients = [site.attempt("ann"), site.attempt("", login), site.attempt(properties=showing(paper))]
        clients.append(door.socket(identity=authority.issue("ann")).connect())
        return [client.connack.reason for client in clients]

    assert ways_in() == [0] * 4
    reader, cars = site.login("billing", reading=["fleet/+/gone"]), {}
    for name, delay in (("ann", 1), ("bob", 3)):
        will = p.Publish(f"fleet/{name}/gone", name.encode(), 1, properties={"will_delay": delay})
        cars[name] = site.login(name, client_id=name, persistent=True, will=will)
        cars[name].publish(f"fleet/{name}/loc", name, retain=True)
    cars["ann"].close()
    site.set_status("ann", "revoked")
    cars["bob"].close()
    assert ways_in() == [NOT_AUTHORIZED] * 4
    assert texts([reader.message()]) == ["bob"]
    assert site.received(site.login("billing", reading=["fleet/+/loc"])) == ["bob"]


def test_i6_a_suspension_leaves_a_gap(site):
    reader = site.login("billing", client_id="books", persistent=True, reading=["fleet/#"])
    site.set_status("billing", "suspended")
    assert reader.closing_reason() == site.attempt("billing").connack.reason == NOT_AUTHORIZED
    for _ in range(5):
        site.publish("fleet/ann/km", "during")
    site.set_status("billing", "active")
    site.publish("fleet/ann/km", "after")
    assert site.received(site.login("billing", client_id="books", persistent=True)) == ["after"]


def test_i7_an_offline_reader_loses_its_right(site):
    site.login("billing", client_id="books", persistent=True, reading=["fleet/#"]).disconnect()
    site.publish("fleet/ann/km", "before")
    site.user("billing", subscribe=["elsewhere"], purposes=["billing"])
    site.publish("fleet/ann/km", "after")
    assert site.received(site.login("billing", client_id="books", persistent=True)) == []


def test_i8_a_will_and_a_retained_clear_need_the_right(site):
    site.publish("fleet/bob/loc", "kept", retain=True)
    ann = site.login("ann", will=p.Publish("fleet/bob/loc", retain=True))
    ann.send(p.Disconnect(0x04))
    ann.closing_reason()
    assert site.login("billing").publish("fleet/bob/loc", retain=True).reason == NOT_AUTHORIZED
    assert site.received(site.login("billing", reading=["fleet/#"])) == ["kept"]


def test_i9_dollar_topics_need_a_right_of_their_own(site):
    site.user("wide", publish=["#"], subscribe=["#"])
    client = site.login("wide")
    assert client.subscribe("$SYS/#", "$CONTROL/x", "$queue/q/#") == [NOT_AUTHORIZED] * 3
    for topic in ("$SYS/x", "$CONTROL/x", "$delayed/1/fleet/bob/cmd"):
        assert client.publish(topic).reason == NOT_AUTHORIZED


@pytest.mark.parametrize("qos", [1, 2])
def test_i10_refusals_use_up_nothing(site, version, qos):
    car, reader = site.login("ann", version=version), site.login("billing", reading=["fleet/#"])
    for _ in range(100):
        car.publish("fleet/bob/loc", "refused", qos=qos)
    car.publish("fleet/ann/loc", "permitted", qos=qos)
    assert site.received(reader) == ["permitted"]


def test_a_member_that_loses_its_right_leaves_the_group_s_messages_to_the_rest(site):
    site.user("audit", subscribe=["fleet/#"], purposes=["billing"])
    losing, steady = (site.login(name, reading=["$share/g/fleet/#"]) for name in ("audit", "billing"))
    site.user("audit", subscribe=["elsewhere"], purposes=["billing"])
    losing.ping()
    for _ in range(20):
        site.publish("fleet/ann/km", "km")
    assert site.received(losing, steady) == [[], ["km"] * 20]


def test_no_token_reaches_a_reader_or_a_log(site, caplog):
    issuer = Issuer().trusted_by(site)
    token, forged = issuer.paper(topic="fleet/ann/km"), Issuer(key="other").login()
    reader = site.login("billing", reading=["fleet/#"])
    will = p.Publish("fleet/ann/km", qos=1, properties=showing(token, system="panel"))
    panel = site.login(properties=showing(token, system="panel"), will=will)
    for _ in range(2):
        panel.publish("fleet/ann/km", user_properties=[("unit", "km"), *showing(token)["user_properties"]])
    assert panel.publish("fleet/ann/km", **showing(forged)).reason == NOT_AUTHORIZED
    panel.close()
    assert [reader.message().properties for _ in range(3)] == [{"user_properties": [("unit", "km")]}] * 2 + [
        {}
    ]
    assert "token refused" in caplog.text
    assert not any(part in caplog.text for one in (token, forged) for part in one.split("."))
