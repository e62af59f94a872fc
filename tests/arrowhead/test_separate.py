"""An authority that runs alone, and a gateway that follows it."""

import time
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from urllib.parse import urlsplit

import pytest
import trustme

from tests.arrowhead.api import PASSWORD, POWER, REPORT, Admin, log_in
from tests.support.waiting import DEADLINE, eventually
from veilmq.arrowhead import follower, revocations
from veilmq.config.settings import Settings
from veilmq.errors import SettingsError
from veilmq.server.app import on_a_thread
from veilmq.server.authority import serving_authority

pytestmark = pytest.mark.slow

FEED = "/authorization/revocations"
PUBLIC = {"public_urls": ["mqtts://gateway.example"]}


class Alone:
    def __init__(self, data, **settings):
        self._settings = {"data": data, "http_port": 0, **settings}
        self.start()
        self._settings["http_port"] = urlsplit(self.server.http).port
        self.admin = Admin(self.server.http, self.server.folder)
        self.admin.user("gateway")

    def start(self):
        self._running = ExitStack()
        self.server = self._running.enter_context(on_a_thread(serving_authority(Settings(**self._settings))))

    def stop(self):
        self._running.close()


@pytest.fixture
def alone(tmp_path, https, monkeypatch):
    monkeypatch.setattr(follower, "RETRY_SECONDS", (0.02, 0.1))
    alone = Alone(tmp_path / "authority", authority=https)
    yield alone
    alone.stop()


@pytest.fixture
def admin(alone):
    return alone.admin


@pytest.fixture
def follow(alone, serve, tmp_path):
    def follow(outside=None, **more):
        outside = outside or {"url": alone.admin.url, "password": PASSWORD}
        settings = {"data": tmp_path / "gateway", "system_name": "gateway", "services": [POWER], **more}
        return serve(outside_authority=outside, **settings)

    return follow


WITHDRAWALS = {
    "rule": lambda admin, ann, _: admin.ok("DELETE", ann.rule),
    "suspension": lambda admin, *_: admin.set_status("ann", "suspended"),
    "revocation": lambda admin, *_: admin.set_status("ann", "revoked"),
    "removal": lambda admin, *_: admin.ok("DELETE", "/v1/users?name=ann"),
    "token": lambda admin, _, token: admin.ok("POST", "/v1/tokens/revoke", {"token": token}),
    "key": lambda admin, *_: admin.ok("POST", "/v1/tokens/rotate", {"revoke_earlier": True}),
}


@pytest.mark.parametrize("what", WITHDRAWALS)
def test_what_the_authority_withdraws_ends_at_the_gateway(admin, follow, what):
    gateway, ann, bob = follow(), admin.consumer("ann"), admin.consumer("bob")
    reader = log_in(gateway, token := ann.token())
    assert reader.subscribe("solar/power") == [1]
    WITHDRAWALS[what](admin, ann, token)
    assert (reader.closing_reason(), log_in(gateway, token).connack.reason) == (0x87, 0x87)
    assert log_in(gateway, bob.token()).connack.reason == 0


def test_a_resumed_consumer_gets_tokens_that_work(admin, follow):
    gateway, ann = follow(), admin.consumer("ann")
    reader = log_in(gateway, ann.token())
    admin.set_status("ann", "suspended")
    assert reader.closing_reason() == 0x87
    admin.set_status("ann", "active")
    assert log_in(gateway, ann.token()).connack.reason == 0


def test_an_ended_suspension_is_still_in_the_feed_after_a_restart(alone, admin):
    admin.user("ann")
    for status in ("suspended", "active"):
        admin.ok("PUT", "/v1/users/status", {"name": "ann", "status": status})
    before = admin.ok("GET", FEED)["revoked"]
    alone.stop()
    alone.start()
    assert admin.ok("GET", FEED)["revoked"] == before != []


def test_an_altered_token_revokes_nothing(admin, follow):
    follow()
    token = admin.consumer("ann").token()
    assert admin.call("POST", "/v1/tokens/revoke", {"token": token[:-8] + "A" * 8})[0] == 400
    assert admin.ok("GET", FEED)["revoked"] == []


def test_tokens_serve_through_an_outage_and_revocations_follow_it(alone, admin, follow):
    gateway, ann = follow(), admin.consumer("ann")
    token = ann.token()
    alone.stop()
    reader = log_in(gateway, token)
    assert reader.connack.reason == 0
    alone.start()
    admin.ok("DELETE", ann.rule)
    assert reader.closing_reason() == 0x87


def test_a_gateway_that_starts_first_is_closed_and_registers_later(alone, admin, follow):
    alone.stop()
    gateway = follow()
    assert gateway.socket().connect().connack.reason == 0x87
    alone.start()
    eventually(lambda: admin.find("power"))
    token = admin.consumer("ann").token()
    eventually(lambda: log_in(gateway, token).connack.reason == 0)


def test_a_gateway_catches_up_before_it_listens(cleanup, admin, follow):
    follow(services=[POWER, REPORT], **PUBLIC)
    ann = admin.consumer("ann")
    token = ann.token()
    cleanup.close()
    admin.ok("DELETE", ann.rule)
    assert "revoked" in log_in(follow(**PUBLIC), token).connack.properties["reason_string"]
    assert (len(admin.find("power")), admin.find("report")) == (1, [])


def test_a_refused_registration_keeps_no_revocation_away(cleanup, admin, follow, caplog):
    follow(**PUBLIC)
    ann = admin.consumer("ann")
    cleanup.close()
    gateway = follow(public_urls=["mqtts://moved.example", *PUBLIC["public_urls"]])
    reader = log_in(gateway, ann.token())
    admin.ok("DELETE", ann.rule)
    assert (reader.connack.reason, reader.closing_reason()) == (0, 0x87)
    assert "veilmq authority system add" in caplog.text


def test_a_gateway_logs_in_by_certificate(alone, admin, follow, certificates, tmp_path):
    cert_file, key_file = certificates.issue("gateway", key_type=trustme.KeyType.RSA)
    outside = {"url": alone.server.https, "ca_file": certificates.ca_file}
    gateway = follow(outside, provider_cert_file=cert_file, provider_key_file=key_file)
    assert log_in(gateway, admin.consumer("ann").token()).connack.reason == 0


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"password": "hunter2"}, "password is wrong"),
        ({"issuer": "another"}, "set outside_authority.issuer"),
        ({"ca_file": None}, "certificate verify failed"),
    ],
)
def test_an_authority_that_does_not_fit_is_not_trusted(alone, follow, certificates, caplog, fault, cause):
    gateway = follow(
        {"url": alone.server.https, "password": PASSWORD, "ca_file": certificates.ca_file, **fault}
    )
    assert Admin.of(gateway).ok("GET", "/v1/issuers") == []
    assert cause in caplog.text
    assert "hunter2" not in caplog.text


def test_the_feed_waits_for_news_while_it_has_room(alone, admin, monkeypatch):
    monkeypatch.setattr(revocations, "MAX_WAITING_PER_CALLER", 1)
    first = admin.ok("GET", FEED)
    assert (first["version"], first["issuer"], first["revoked"]) == (1, "veilmq-authority", [])
    poll, started = f"{FEED}?seen={first['tag']}&wait=30", time.monotonic()
    with ThreadPoolExecutor() as threads:
        answers = as_completed([threads.submit(admin.call, "GET", poll) for _ in range(2)], DEADLINE)
        assert next(answers).result()[0] == 204
        admin.set_status("gateway", "suspended")
        assert len(next(answers).result()[1]["revoked"]) == 1
    assert time.monotonic() - started < DEADLINE


def test_the_public_key_route_serves_a_gateway_that_only_trusts_it(admin, serve):
    gateway = serve()
    issuer = {"name": "veilmq-authority", "url": f"{admin.url}/authorization/publickey"}
    Admin.of(gateway).ok("PUT", "/v1/issuers", issuer)
    admin.register("broker", gateway.port)
    assert log_in(gateway, admin.consumer("ann").token()).subscribe("solar/power") == [1]


def test_settings_that_cannot_work_are_named(follow, tmp_path):
    with pytest.raises(SettingsError, match="needs a login"):
        follow({"url": "http://127.0.0.1:1"})
    with pytest.raises(SettingsError, match="change issuer_name"):
        follow(issuer_name="veilmq-authority")
    with pytest.raises(ValueError, match="use https"):
        Settings(outside_authority={"url": "http://authority.example"})
    with pytest.raises(ValueError, match="needs a cert_file"):
        Settings(authority={"client_ca_file": "ca.pem"})
    with pytest.raises(SettingsError, match="services is for a gateway"):
        Alone(tmp_path / "other", services=[POWER])
