"""A session belongs to the store, and moves between gateways."""

import time
from contextlib import closing

from tests.support.site import Site
from tests.support.waiting import eventually
from veilmq.mqtt.codes import Reason
from veilmq.sessions.model import Claim, Claimed, Release, SaveSession
from veilmq.store.opening import shared_store
from veilmq.store.shared import claims


def test_a_session_resumes_through_another_gateway_with_its_purposes(pair):
    one, other = pair
    one.reserve("heat/#", "billing,research")
    filters = "!AP/heat/a{billing}", "!AP/heat/b{research}"
    one.reader(*filters, client_id="meter", persistent=True).disconnect()
    for topic in ("heat/a", "heat/b"):
        one.publish(topic, topic)
    one.reserve("heat/#", "billing")
    resumed = other.client("meter", persistent=True)
    assert (resumed.connack.session_present, other.received(resumed)) == (True, ["heat/a"])

    resumed.subscribe("!AP/heat/c{billing}")
    back = one.client("meter", persistent=True)
    resumed.closing_reason()
    other.publish("heat/c", "taken over")
    assert other.received(back) == ["taken over"]


def test_a_client_id_belongs_to_its_owner_on_every_gateway(serve):
    one, other = Site(serve()), Site(serve())
    for name in ("ann", "eve"):
        one.user(name, subscribe=["#"])
    one.login("ann", client_id="stored", persistent=True).disconnect()
    connected = one.login("ann", client_id="connected")
    for client_id in ("stored", "connected"):
        assert other.attempt("eve", client_id=client_id).connack.reason == Reason.NOT_AUTHORIZED
    connected.ping()

    other.api("DELETE", "users", name="ann")
    assert connected.closing_reason() == Reason.NOT_AUTHORIZED
    one.user("ann", subscribe=["#"])
    assert not other.login("ann", client_id="stored", persistent=True).connack.session_present


def test_a_client_id_is_free_again_once_its_connection_has_ended(serve):
    one, other = Site(serve()), Site(serve())
    for name in ("ann", "bob"):
        one.user(name, subscribe=["#"])
    one.login("ann", client_id="desk").disconnect()
    eventually(lambda: other.attempt("bob", client_id="desk").connack.reason == 0)


def test_only_the_latest_claim_writes(store):
    with closing(shared_store(store())) as database:
        database.open({})
        save = SaveSession("car", "ann", 60, None, fresh=True)
        assert database.write([Claim("car", "first", "ann", "a", None), Claimed("car", "first", save)]) == [
            0,
            0,
        ]
        assert database.write([Claim("car", "second", "ann", "b", seen="first")]) == [0]
        late = [Claim("car", "third", "ann", "c", seen="first"), Claimed("car", "first", save)]
        assert database.write([*late, Release("car", "first", "ann", 0, None)]) == [None] * 3
        assert len(database.open({}).sessions) == 1


def test_a_dead_gateway_s_sessions_expire_in_their_time(store):
    with closing(shared_store(store())) as database:
        database.open({})
        save = SaveSession("car", "ann", 60, None, fresh=True)
        database.write([Claim("car", "ticket", "ann", "dead", None), Claimed("car", "ticket", save)])
        with database.writing() as connection:
            assert [claims.sweep(connection, time.time() + later) for later in (0, 59, 62)] == [1, 1, 0]
