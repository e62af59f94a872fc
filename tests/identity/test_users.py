from base64 import b64encode

import pytest

from tests.identity.issuer import Issuer, showing
from tests.support.mosquitto import Mosquitto
from tests.support.process import veilmq
from tests.support.raw import MARKER
from tests.support.site import PASSWORD, Site, reason_of
from veilmq.identity import passwords
from veilmq.identity.logins import Throttle
from veilmq.mqtt import packets as p


@pytest.mark.slow
def test_the_first_user_closes_the_server_for_good(launch):
    site = Site(launch())
    guest = site.login()
    site.user("ann")
    assert guest.closing_reason() == 0x87
    site.api("DELETE", "users", name="ann")
    site.server.kill()
    assert "needs a login" in reason_of(Site(launch()).attempt().connack)


def test_anonymous_clients_keep_only_what_is_stated(serve):
    site = Site(serve(allow_anonymous=True, anonymous={"subscribe": ["news/#"]}))
    guest = site.login()
    assert guest.publish("news/1").reason == 0
    site.user("ann")
    assert (guest.publish("news/1").reason, guest.subscribe("news/#", "x")) == (0x87, [1, 0x87])
    assert site.attempt("ann", "wrong").connack.reason == 0x86


def test_a_wrong_password_and_an_unknown_name_look_alike(site, version, caplog):
    site.user("ann")
    wrong, unknown = (site.attempt(name, "hunter2", version=version).connack for name in ("ann", "bob"))
    assert (wrong, wrong.reason) == (unknown, 0x86)
    assert "hunter2" not in caplog.text


def test_guessing_is_slowed_even_for_the_right_guess(site):
    site.user("ann")
    site.user("bob")
    site.login("ann")
    guessers = [site.socket() for _ in range(30)]
    for number, guesser in enumerate(guessers):
        guesser.send(p.Connect("", username="ann", password=b"%d" % number))
    assert {guesser.expect(p.Connack).reason for guesser in guessers} == {0x86, 0x9F}
    assert 0x9F in [site.attempt("ann", one).connack.reason for one in ("a", "b", "c", PASSWORD)]
    site.login("bob")


def test_a_throttle_forgives_in_time():
    now = [0.0]
    throttle = Throttle(burst=2, per_second=1, now=lambda: now[0])
    states = []
    for _ in range(2):
        throttle.charge("key")
        states.append(throttle.is_exhausted("key"))
    now[0] = 1
    assert [*states, throttle.is_exhausted("key")] == [False, True, False]


def test_a_reconnect_costs_no_hash(site, monkeypatch):
    site.user("ann")
    hashed, confirmed = [], passwords.confirmed
    monkeypatch.setattr(passwords, "confirmed", lambda *given: hashed.append(1) or confirmed(*given))
    for _ in range(3):
        site.login("ann")
    assert len(hashed) == 1


def test_a_new_password_ends_the_old_one_s_connections(site):
    site.user("ann")
    client = site.login("ann")
    site.user("ann", publish=["a"])
    assert client.publish("a").reason == 0
    site.user("ann", password="newer")
    assert client.closing_reason() == 0x87
    assert [site.attempt("ann", one).connack.reason for one in (PASSWORD, "newer")] == [0x86, 0]


def test_only_listed_purposes_may_be_declared_and_a_single_one_is_implied(site):
    site.reserve("fleet/#", "billing,research")
    for name, purposes in {"one": ["billing"], "two": ["billing", "research"], "none": []}.items():
        site.user(name, subscribe=["fleet/#"], purposes=purposes)
    one, two, none = (site.login(name, reading=["fleet/#"]) for name in ("one", "two", "none"))
    site.publish("fleet/km", "42")
    assert site.received(one, two, none) == [["42"], [], []]
    asked = ["!AP/fleet/a{billing/tolls}", "!AP/fleet/b{research}"]
    assert [client.subscribe(*asked) for client in (one, two, none)] == [[1, 0x87], [1, 1], [0x87, 0x87]]
    site.user("two", subscribe=["fleet/#"], purposes=["billing", "rescue"])
    site.publish("fleet/a", "kept")
    site.publish("fleet/b", "taken away")
    assert site.received(two) == ["kept"]


def test_a_denial_wins_and_a_wide_subscription_gets_the_rest(site):
    site.user("ann", publish=["fleet/#"], subscribe=["fleet/#"], reserve=["fleet/#"], deny=["fleet/bob/#"])
    client = site.login("ann", reading=["#"])
    for topic in ("fleet/ann/km", "fleet/bob/km", "other"):
        site.publish(topic, topic)
    assert site.received(client) == ["fleet/ann/km"]
    topics = ["!RESERVE/fleet/ann/HASH{a}", "!RESERVE/fleet/HASH{a}", "!PBAC/CLEAR", "fleet/bob/km"]
    assert [client.publish(topic).reason for topic in topics] == [0, 0x87, 0x87, 0x87]


def test_a_will_goes_with_its_right(site):
    site.user("ann", publish=["a"])
    site.user("books", subscribe=["a"])
    reader, car = site.login("books", reading=["a"]), site.login("ann", will=p.Publish("a", qos=1))
    site.user("ann", publish=["b"])
    car.send(b"\xff\x00")
    car.closing_reason()
    assert site.received(reader) == []


def test_a_member_that_lost_its_right_while_away_gives_the_group_its_messages(site):
    for name in ("ann", "bob"):
        site.user(name, subscribe=["jobs"])
    site.login("ann", client_id="ann", persistent=True, reading=["$share/g/jobs"]).disconnect()
    site.publish("jobs", "job")
    site.user("ann", subscribe=["elsewhere"])
    bob = site.login("bob", reading=["$share/g/jobs"])
    site.login("ann", client_id="ann", persistent=True).ping()
    assert site.received(bob) == ["job"]


def test_a_revocation_is_final(site):
    site.user("ann")
    site.set_status("ann", "revoked")
    undoing = [
        ("PUT", "users/status", {"name": "ann", "status": "active"}),
        ("PUT", "users", {"name": "ann"}),
    ]
    answers = [*(site.call(*one) for one in undoing), site.call("DELETE", "users", name="ann")]
    assert all("that is final" in answer["error"] for _, answer in answers)


def test_the_admin_api_takes_admins_and_nobody_else(site):
    def basic(name, password=PASSWORD):
        return f"Basic {b64encode(f'{name}:{password}'.encode()).decode()}"

    site.user("root", admin=True)
    site.user("ann")
    tokens = [
        site.token("root"),
        site.token("root", publish=["a"]),
        site.token("root", form="paper", publish=["a"]),
    ]
    credentials = [basic("root"), basic("root", "wrong"), basic("ann"), *(f"Bearer {one}" for one in tokens)]
    assert [site.call("GET", "users", None, one)[0] for one in credentials] == [200, 401, 403, 200, 403, 401]
    site.set_status("root", "suspended")
    assert [site.call("GET", "users", None, credentials[place])[0] for place in (0, 3)] == [401, 401]
    assert "argon2" not in str(site.api("GET", "users"))


@pytest.mark.slow
def test_users_suspensions_and_revoked_tokens_survive_a_kill(launch):
    site = Site(launch())
    for name in ("ann", "bob"):
        site.user(name, subscribe=["a"])
    site.login("ann", client_id="ann", persistent=True, reading=["a"]).disconnect()
    good, revoked = site.token("ann"), site.token("ann")
    site.api("POST", "tokens/revoke", {"token": revoked})
    site.set_status("ann", "suspended")
    site.publish("a", "during")
    site.set_status("ann", "active")
    site.set_status("bob", "suspended")
    right = site.token("meter", form="paper", publish=["a"])
    site.login("", site.token("meter"), client_id="m", persistent=True, properties=showing(right))
    site.server.kill()
    site = Site(launch())
    assert [site.attempt(*one).connack.reason for one in [("bob",), ("", revoked)]] == [0x87, 0x87]
    assert (
        site.login("", site.token("meter"), client_id="m", persistent=True).publish("a", "after").reason == 0
    )
    assert site.received(site.login("", good, client_id="ann", persistent=True)) == ["after"]


def test_a_remote_broker_is_never_handed_a_token(serve, cleanup, tmp_path):
    broker = cleanup.enter_context(Mosquitto(tmp_path / "mosquitto"))
    site = Site(serve(upstream=broker.url))
    token = Issuer().trusted_by(site).login()
    direct = Site(site.server)
    direct.url = broker.url
    spy = direct.login(reading=["fleet/#"])
    site.login("given-name", token).publish("fleet/km", **showing(token))
    assert [name for name, _ in spy.message().properties["user_properties"]] == ["veilmq"]
    broker.stop()
    assert "given-name" not in (tmp_path / "mosquitto/log").read_text()


@pytest.mark.parametrize(
    ("words", "status", "text"),
    [
        (["user", "add", "a:b", "--password", "x"], 1, "a colon marks"),
        (["user", "add", "anonymous", "--password", "x"], 1, "clients with no login"),
        (["user", "add", "ann"], 2, "no password was given"),
        (["user", "add", "ann", "--password", "x", "--publish", "${name}/#"], 1, "unknown placeholder"),
        (["user", "suspend", "bob"], 1, "there is no user 'bob'"),
        (["issuer", "add", "x"], 2, "either --public-key"),
        (["token", "issue", "ann", "--lifetime", "soon"], 2, "not a length of time"),
    ],
)
def test_a_wrong_command_says_why_and_changes_nothing(site, words, status, text):
    result = veilmq(*words, "--data", site.data, input="")
    assert (result.returncode, text in result.stderr) == (status, True), result.stderr
    assert site.api("GET", "users") == []


def test_explain_covers_rights(site):
    site.user("ann", subscribe=["c/${client_id}"], purposes=["billing"])
    site.user("bob")
    site.set_status("bob", "suspended")
    questions = [
        {"client_id": "1"},
        {"client_id": "2"},
        {"client_id": "1", "purpose": "ads"},
        {"user": "bob"},
    ]
    answers = [site.api("GET", "explain", **{"topic": "c/1", "user": "ann", **one}) for one in questions]
    assert [one["code"] for one in answers] == ["open", "no-right", "undeclarable", "shut-out"]
    assert answers[0]["purpose"] == "billing"


@pytest.mark.parametrize("limit", ["users", "rights", "tokens"])
def test_limits(serve, limit):
    site = Site(serve(limits={limit: 1}))
    site.user("ann", publish=[MARKER])
    if limit == "tokens":
        assert site.attempt(properties=showing(site.token("ann"), site.token("ann"))).connack.reason == 0x97
    else:
        assert f"limits.{limit}" in site.call("PUT", "users", {"name": "bob", "deny": ["a", "b"]})[1]["error"]


def test_a_will_that_is_asked_for_goes_with_its_right_too(site):
    site.user("ann", publish=["a"])
    site.user("books", subscribe=["a"])
    reader, car = site.login("books", reading=["a"]), site.login("ann", will=p.Publish("a", qos=1))
    site.user("ann", publish=["b"])
    car.send(p.Disconnect(0x04))
    car.closing_reason()
    assert site.received(reader) == []


def test_a_later_user_of_a_name_inherits_no_session(site):
    site.user("ann", subscribe=["a"])
    site.login("ann", client_id="car", persistent=True, reading=["a"])
    site.api("DELETE", "users", name="ann")
    site.user("ann", subscribe=["a"])
    assert not site.login("ann", client_id="car", persistent=True).connack.session_present


def test_a_presubscription_needs_the_right_to_what_it_names(site):
    site.user("ann", subscribe=["a"], purposes=["billing"])
    client = site.login("ann", client_id="car")
    asked = ["a{billing}", "a{ads}", "b{billing}"]
    assert [client.publish(f"!PBAC/PRESUB/car/{one}").reason for one in asked] == [0, 0x87, 0x87]
