"""Who gets which page, and what no form or link can do."""

import re
import time
from base64 import urlsafe_b64decode, urlsafe_b64encode

import pytest

from tests.support.mosquitto import Mosquitto
from tests.support.site import PASSWORD
from tests.support.waiting import eventually
from tests.web.conftest import Office
from tests.web.visitor import Visitor
from veilmq.web import app as admin
from veilmq.web.arrowhead import app as arrowhead
from veilmq.web.console import app as pages
from veilmq.web.console import site

CONFIRM = "POST", "/v1/erasures/confirm"
HEALTH = {"/healthz", "/readyz", "/serviceregistry/echo", "/authorization/echo", "/orchestrator/echo"}
PUBLIC_KEYS = {"/authorization/publickey", "/authorization/jwks"}
LOGIN = {"/login", "/login/style.css"}
SAMPLES = {"section": "users", "name": "style.css"}


@pytest.fixture
def routes(serve, monkeypatch):
    """The office, and each method and path of the three applications on its port."""
    built = []
    for module in admin, arrowhead, pages:

        def build(*given, build=module.build):
            built.append(build(*given))
            return built[-1]

        monkeypatch.setattr(module, "build", build)
    office = Office(serve(geo=True))
    for path in "/login", "/orchestrator/echo":
        office.stranger().get(path)
    assert len(built) == 3
    return office, {
        (method.upper(), re.sub(r"\{(\w+)\}", lambda found: SAMPLES.get(found[1], "1"), path))
        for app in built
        for path, methods in app.openapi()["paths"].items()
        for method in methods
    } | {("GET", "/openapi.json")}


def test_every_route_but_health_the_public_keys_and_the_login_needs_a_credential(routes):
    office, table = routes
    assert {("GET", "/metrics"), ("POST", "/console/logout"), ("GET", "/my/1/download")} < table
    open_to_all = {route for route in table if office.stranger().ask(*route) not in (401, 403)}
    assert open_to_all == {("GET", path) for path in HEALTH | PUBLIC_KEYS | LOGIN} | {CONFIRM}


def test_a_cookie_opens_no_api_and_a_link_no_console(routes):
    office, table = routes
    visitor, subject = office.visitor(), office.stranger()
    subject.cookies = dict.fromkeys(visitor.cookies, office.link_of("ann").rpartition("/")[2])
    api = [route for route in table if route[1].startswith(("/v1", "/metrics")) and route != CONFIRM]
    assert {visitor.ask(*route) for route in api} == {401}
    assert {subject.ask(*route) for route in table if route[1].startswith("/console")} == {401}


def test_every_form_needs_its_token(routes):
    office, table = routes
    visitor, other, link = office.visitor(), office.visitor(), office.link_of("ann")
    forms = [path for method, path in table if method == "POST" and re.match("/(console|my|login)", path)]
    assert len(forms) == 29
    for path in forms:
        for form in {}, {"csrf": other.csrf}:
            assert visitor.ask("POST", path.replace("/my/1", link), form) == 403, path
            assert "out of date" in visitor.text
    form = {"csrf": visitor.csrf, "new": "yes", "filter": "a", "action": "save"}
    assert visitor.ask("POST", "/console/reservations/edit", form, **{"Sec-Fetch-Site": "same-site"}) == 403
    assert visitor.ask("POST", "/console/reservations/edit", form) == 303


def test_a_foreign_host_is_refused(serve):
    office = Office(serve(http_names=["Gateway.example"]))
    visitor = office.visitor()
    for path in "/console/", "/login", "/v1/users", "/authorization/jwks", office.link_of("ann"):
        assert visitor.ask("GET", path, Host="evil.example") == 400
    hosts = "localhost:1", "[::1]", "gateway.example:8380", "localhost.evil.example", "evil.example@localhost"
    assert [visitor.ask("GET", "/console/", Host=host) for host in hosts] == [200, 200, 200, 400, 400]


def test_pages_load_nothing_from_elsewhere_but_the_operator_s_tiles(serve):
    for tiles, images in (
        (None, ""),
        ("https://tiles.example/{z}/{x}/{y}.png", " data: https://tiles.example"),
    ):
        visitor = Office(serve(map_tiles=tiles)).visitor()
        policy = visitor.headers["content-security-policy"]
        assert policy.startswith("default-src 'none'")
        assert policy.endswith(f"frame-ancestors 'none'; img-src 'self'{images}")
        assert "unsafe" not in policy
        assert visitor.headers["cache-control"] == "no-store"


def test_the_start_up_link_works_once(launch):
    link = re.search(r"console +(\S+)", launch().start_up_text)[1]
    first, second = Visitor(link), Visitor(link)
    assert first.get(link) == 303
    assert "HttpOnly" in first.headers["set-cookie"]
    assert (second.get(link), second.get("/console/"), first.get("/console/")) == (401, 401, 200)


def test_links_and_logins_expire(office, monkeypatch):
    monkeypatch.setattr(site, "SESSION_SECONDS", 1.5)
    visitor = office.visitor()
    monkeypatch.setattr(site, "LINK_SECONDS", -1)
    assert office.stranger().get(office.login_link()) == 401
    eventually(lambda: visitor.get("/console/") == 401)


def test_a_login_ends_with_its_logout_its_password_or_its_right(office):
    office.user("reader")
    assert office.stranger().by_password("reader", PASSWORD) == 401
    for end in (
        lambda visitor: visitor.post("/console/logout"),
        lambda _: office.user("olga", admin=True, password="another"),
        lambda _: office.user("olga"),
        lambda _: [office.set_status("olga", status) for status in ("suspended", "active")],
    ):
        office.user("olga", admin=True)
        visitor = office.stranger()
        assert (visitor.by_password("olga", PASSWORD), visitor.get("/console/")) == (303, 200)
        cookies = dict(visitor.cookies)
        end(visitor)
        visitor.cookies = cookies
        assert visitor.get("/console/") == 401


def test_one_subject_s_link_opens_nothing_of_another_s(office):
    for name in "annika", "boris":
        office.admin.grant(name, "marketing")
    annika, boris, visitor = office.link_of("annika"), office.link_of("boris"), office.stranger()
    assert "annika" not in annika
    for target in annika, f"{annika}/download":
        assert visitor.get(target, subject="boris", name="boris") == 200
        assert ("annika" in visitor.text, "boris" in visitor.text) == (True, False)
    visitor.get(annika)
    assert visitor.post(annika, **visitor.hidden(purpose="marketing"), to="off", subject="boris") == 303
    assert visitor.post(boris, purpose="marketing", to="off") == 403
    assert visitor.post(annika, purpose="made-up", to="on") == 400
    assert [row["status"] for row in office.admin.consents()] == ["withdrawn", "granted"]

    hers, his = (urlsafe_b64decode(link.rpartition("/")[2]) for link in (annika, boris))
    forged = [
        his[:25] + hers[25:],
        hers[:25],
        *(hers[:at] + bytes([hers[at] ^ 1]) + hers[at + 1 :] for at in range(48)),
    ]
    assert {visitor.get(f"/my/{urlsafe_b64encode(one).decode()}") for one in forged} == {403}


def test_a_subject_s_link_ends_in_time_or_when_revoked_or_with_the_erasure(office):
    visitor, brief, link = office.stranger(), office.link_of("ann", lifetime=0.2), office.link_of("ann")
    eventually(lambda: visitor.get(brief) == 403)
    assert visitor.get(link) == 200
    office.api("DELETE", "subjects/link", subject="ann")
    later = office.link_of("ann")
    assert (visitor.get(link), visitor.get(later)) == (403, 200)
    office.admin.erase("ann")
    office.admin.grant("ann", "billing")
    assert visitor.get(later) == 403
    assert "90 days" in office.refusal("POST", "subjects/link", {"subject": "ann", "lifetime": time.time()})


def test_a_login_and_a_link_hold_on_another_gateway(serve, postgres, cleanup, tmp_path):
    shared = {
        "store": postgres.new_database(),
        "upstream": cleanup.enter_context(Mosquitto(tmp_path / "m")).url,
    }
    one, other = (Office(serve(**shared, http_url="https://privacy.example")) for _ in range(2))
    one.user("olga", admin=True)
    one.user("lab", subscribe=["#"], publish=["#"], purposes=["research"])
    one.login("lab", client_id="lab-1", persistent=True, reading=["heat/#"])
    one.login("lab").publish("heat/1", "21")
    visitor = one.stranger()
    assert visitor.by_password("olga", PASSWORD) == 303
    assert "Secure" in visitor.headers["set-cookie"]
    visitor.address = other.stranger().address
    assert visitor.get("/console/clients", q="LAB") == 200
    assert "heat/#" in visitor.text
    eventually(lambda: visitor.get("/console/") and "research" in visitor.text)
    assert visitor.get(one.link_of("ann").removeprefix("https://privacy.example")) == 200
