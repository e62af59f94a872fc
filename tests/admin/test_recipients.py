"""Recipients hear of withdrawals and erasures, in the terms that they saw."""

import json
import socket
import ssl
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import trustme
from standardwebhooks import Webhook

from tests.support.waiting import eventually
from tests.support.ward import ClosedWard, Ward
from veilmq import AdminClient, Refused
from veilmq.admin.recipients import addressing, sender
from veilmq.audit import events
from veilmq.fetching import fetch
from veilmq.folder import DataFolder
from veilmq.mqtt import packets as p

ANN = "annika-k"


class Receiver(ThreadingHTTPServer):
    def __init__(self, cleanup, status=204, ca=None):
        super().__init__(("127.0.0.1", 0), Handler)
        self.status, self.requests, self.url = status, [], f"http://127.0.0.1:{self.server_port}/hook"
        if ca:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            ca.issue_cert("127.0.0.1").configure_cert(context)
            self.socket = context.wrap_socket(self.socket, server_side=True)
            self.url = self.url.replace("http", "https")
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        cleanup.callback(self.server_close)
        cleanup.callback(self.shutdown)

    def added(self, admin, **options):
        self.hook = admin.add_webhook(f"{self.url}?key=hush", **options)
        return self

    def events(self, count):
        def taken():
            return [(body, headers) for status, body, headers in self.requests if status == 204]

        eventually(lambda: len(taken()) >= count, 40)
        return [Webhook(self.hook["secret"]).verify(*one) for one in taken()]


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        status, body = self.server.status, self.rfile.read(int(self.headers["content-length"]))
        self.server.requests.append((status, body, dict(self.headers)))
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture(autouse=True)
def quick_polls(monkeypatch):
    monkeypatch.setattr(sender, "POLL_SECONDS", 0.02)


def test_each_reader_hears_in_its_own_terms_and_can_confirm(serve, cleanup):
    ward = ClosedWard(serve()).with_purposes()
    admin, purposes = ward.admin, {"uni": "research", "lab": "stats", "idle": "research"}
    for name, purpose in purposes.items():
        ward.user(name, subscribe=["#"], purposes=[purpose], default_purpose=purpose)
    ward.template("phones/{subject}/#")
    admin.bind(ANN, "beds/Room 7/#")
    admin.grant(ANN, "research")
    admin.add_view("beds/#", "research", pseudonymise_levels=[2])
    uni, lab, idle = (Receiver(cleanup).added(admin, reader=name) for name in purposes)
    everyone = Receiver(cleanup, 307).added(admin)
    readers = [ward.login(name, reading=["beds/#", f"veilmq/notices/{name}"]) for name in ("uni", "lab")]
    ward.publish("beds/Room 7/pulse", "61")
    pseudonym, _ = (one.message().topic.split("/")[1] for one in readers)
    admin.withdraw(ANN, "research")
    reference = admin.erase(ANN)["reference"]

    withdrawn, erased = uni.events(2)
    assert (withdrawn["type"], erased["type"]) == ("consent.withdrawn", "subject.erased")
    assert withdrawn["data"]["pseudonyms"] == erased["data"]["pseudonyms"] == [pseudonym]
    [by_topic] = lab.events(1)
    assert [one["filter"] for one in by_topic["data"]["topics"]] == ["beds/Room 7/#"]
    notices = [json.loads(one.expect(p.Publish).payload) for one in (readers[0], *readers)]
    assert [one["type"] for one in notices] == ["withdrawal", "erasure", "erasure"]
    assert notices[0].keys() == {"v", "type", "at", "data"}
    assert ANN not in str([uni.requests, lab.requests, notices])
    assert "Room" not in str([uni.requests, notices[:2]])

    eventually(
        lambda: any("redirect" in str(one["problem"]) for one in ward.api("GET", "status")["webhooks"])
    )
    assert ward.files_holding(ANN)
    everyone.status = 204
    assert [(one["type"], one["data"]["subject"]) for one in everyone.events(2)] == [
        ("consent.withdrawn", ANN),
        ("subject.erased", ANN),
    ]
    eventually(lambda: not ward.files_holding(ANN))
    assert idle.requests == []

    def confirm(token):
        url, headers = (
            f"{DataFolder(ward.data).running_server().http}/v1/erasures/confirm",
            {"Content-Type": "application/json"},
        )
        return fetch(
            url, None, 1000, method="POST", body=json.dumps({"token": token}).encode(), headers=headers
        ).status

    assert [confirm(one) for one in ("guess", erased["data"]["token"], erased["data"]["token"])] == [
        404,
        204,
        204,
    ]
    assert readers[1].publish("!PBAC/CONFIRM", notices[2]["token"]).reason == 0
    confirmed = {one["recipient"]: bool(one["confirmed"]) for one in admin.receipt(reference)["recipients"]}
    assert confirmed == {"uni": True, "lab": True, everyone.hook["id"]: False}
    assert "not yet" in ward.command("subject", "receipt", reference.lower())
    shown = str(
        [ward.api("GET", "audit/log", limit=1000), ward.command("webhook", "list"), ward.command("status")]
    )
    assert not any(one in shown for one in ("hush", "whsec_"))
    assert (ward.audited().count("erasure.confirmed"), ward.is_intact()) == (2, True)


def test_a_full_outbox_says_what_it_lost_and_still_takes_an_erasure(serve, cleanup, monkeypatch):
    monkeypatch.setattr(addressing, "MAX_BACKLOG", 1)
    ward = Ward(serve())
    for url, problem in ("http://example.org/", "use https"), ("https://a:b@example.org/", "no user"):
        with pytest.raises(Refused, match=problem):
            ward.admin.add_webhook(url)
    receiver = Receiver(cleanup, 500).added(ward.admin)
    ward.admin.grant(ANN, "research")
    ward.admin.withdraw(ANN, "research")
    ward.admin.erase(ANN)
    [state] = ward.admin.webhooks()
    assert (state["backlog"], state["lost"], "webhook.overflowed" in ward.audited()) == (2, 1, True)
    ward.command("webhook", "remove", receiver.url)
    assert (ward.admin.webhooks(), ward.files_holding(ANN)) == ([], [])


def test_an_import_reaches_a_receiver_over_tls_while_another_hangs(serve, cleanup, monkeypatch):
    monkeypatch.setattr(events, "EVENTS_PER_ROW", 4)
    ward, ca = Ward(serve()), trustme.CA()
    silent = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    ward.admin.add_webhook(f"http://127.0.0.1:{silent.getsockname()[1]}/")
    untrusted = Receiver(cleanup, ca=ca).added(ward.admin)
    receiver = Receiver(cleanup, ca=ca).added(
        ward.admin, ca=ca.cert_pem.bytes().decode(), on=["consent.withdrawn"]
    )
    file = ward.data.parent / "consents.csv"
    file.write_text(
        "subject,purpose,status\nyes,research,yes\n" + "".join(f"s{n},research,no\n" for n in range(10))
    )
    ward.command("consent", "import", file)
    assert sorted(one["data"]["subject"] for one in receiver.events(10)) == [f"s{n}" for n in range(10)]
    eventually(lambda: any("not trusted" in str(one["problem"]) for one in ward.admin.webhooks()))
    assert untrusted.requests == []


def test_an_erasure_takes_a_waiting_notice_of_a_withdrawal_off_the_disk(fleet):
    fleet.admin.grant(ANN, "research")
    filters = "!AP/fleet/HASH{research}", "veilmq/notices/anonymous"
    reader = fleet.reader(*filters, client_id="study", persistent=True)
    fleet.publish(f"fleet/{ANN}/km")
    reader.message()
    reader.disconnect()
    watcher = fleet.reader(filters[1])
    fleet.admin.withdraw(ANN, "research")
    assert json.loads(watcher.message().payload)["data"]["subject"] == ANN
    fleet.admin.erase(ANN)
    assert fleet.files_holding(ANN) == []


@pytest.mark.slow
def test_events_survive_a_kill_in_order(launch, cleanup):
    server = launch()
    admin = AdminClient.local(server.data)
    receiver = Receiver(cleanup, 500).added(admin)
    admin.grant(ANN, "research")
    admin.withdraw(ANN, "research")
    server.kill()
    receiver.status = 204
    launch()
    assert [one["type"] for one in receiver.events(2)] == ["consent.granted", "consent.withdrawn"]
