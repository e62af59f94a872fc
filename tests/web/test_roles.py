"""Each role on each route, and the ways by which one role might reach another."""

import re
from base64 import b64encode
from html import unescape

import pytest
from fastapi.routing import iter_route_contexts

from tests.support.site import PASSWORD
from veilmq.web import app as api_app
from veilmq.web import permissions
from veilmq.web.arrowhead import app as arrowhead_app
from veilmq.web.console import app as console_app
from veilmq.web.permissions import ROUTES

AUDITOR, RECORDER, OFFICER = ROLES = "auditor", "consent-recorder", "privacy-officer"
ADMITTED = {
    permissions.ANYONE: {*ROLES, "nobody"},
    permissions.ANY_USER: {*ROLES, "nobody"},
    permissions.ANY_ROLE: set(ROLES),
    permissions.AUDITOR: {AUDITOR, OFFICER},
    permissions.RECORDER: {RECORDER, OFFICER},
    permissions.OFFICER: {OFFICER},
    permissions.SUBJECT: set(),
    permissions.ADMIN: set(),
}
GRANT = {"subject": "ann", "purpose": "research", "act": "granted"}


def basic(name):
    return "Basic " + b64encode(f"{name}:{PASSWORD}".encode()).decode()


def logged_in(office, role):
    office.user(role, roles=[role])
    visitor = office.stranger()
    assert visitor.by_password(role, PASSWORD) == 303
    assert visitor.get("/console/purposes") == 200
    return visitor


@pytest.fixture
def apps(monkeypatch):
    built = []
    for module in api_app, console_app, arrowhead_app:

        def build(*arguments, build=module.build):
            built.append(app := build(*arguments))
            return app

        monkeypatch.setattr(module, "build", build)
    return built


def test_every_route_with_every_role(apps, office):
    visitors = {role: logged_in(office, role) for role in ROLES}
    office.user("nobody")
    visitors["nobody"] = office.stranger()
    assert visitors["nobody"].by_password("nobody", PASSWORD) == 401
    assert visitors["nobody"].get("/orchestrator/echo") == 200
    routes = [route for app in apps for route in iter_route_contexts(app.routes)]
    served = {f"{method} {route.path}" for route in routes for method in route.methods}
    assert served - ROUTES.keys() == set(), "add these to web/permissions.py"
    assert ROUTES.keys() - served == set()

    last = "POST /console/logout"
    for route in [*sorted(served - {last, "GET /login", "POST /login"}), last]:
        method, path = re.sub(r"\{.*?\}", "1", route.replace("{section}", "users")).split()
        for name, visitor in visitors.items():
            is_form = method == "POST" and path.startswith("/console")
            form = {"csrf": visitor.csrf} if is_form else None
            status = visitor.ask(method, path, form, Authorization=basic(name))
            is_refused = status in (401, 403) or (path == "/console/" and status == 303)
            assert is_refused == (name not in ADMITTED[ROUTES[route]]), (route, name, visitor.words)
            assert status < 500, (route, name)


def test_an_auditor_has_no_route_that_changes_anything():
    open_to_auditors = {route for route, audience in ROUTES.items() if AUDITOR in ADMITTED[audience]}
    by_role = {
        one for one in open_to_auditors if ROUTES[one] not in (permissions.ANYONE, permissions.ANY_USER)
    }
    assert {route for route in by_role if not route.startswith(("GET ", "HEAD "))} == {
        "POST /v1/audit/verify",
        "POST /console/audit",
        "POST /v1/audit/export",
        "POST /console/audit/export",
        "POST /v1/console/link",
        "POST /console/logout",
    }


def test_no_role_reaches_another(office, monkeypatch):
    officer = logged_in(office, OFFICER)
    office.user("boss", admin=True)
    office.user("desk", roles=[RECORDER], publish=["fleet/desk/#"])
    office.user("billing", subscribe=["fleet/#"])
    office.user("ann", publish=["fleet/ann/#"])
    for method, path, body in (
        ("POST", "tokens", {"user": "boss"}),
        ("PATCH", "users", {"name": OFFICER, "admin": True}),
        ("POST", "users/import", {"mosquitto_passwords": "boss:known"}),
        ("POST", "policy/import", {"toml": "version = 1"}),
        ("PUT", "issuers", {"name": "mine"}),
        ("PUT", "views", {"filter": "fleet/#", "purpose": "research", "drop": ["x"]}),
    ):
        for query in {}, {"dry_run": "true"}:
            assert office.call(method, path, body, basic(OFFICER), **query)[0] in (400, 403)
        assert office.call(method, path, body, basic(OFFICER))[0] == 403

    for name in "boss", "desk", "billing", OFFICER, "ann":
        assert office.call("POST", "subjects/erase", {"subject": name}, basic(OFFICER))[0] == 200
    assert {one["name"] for one in office.api("GET", "users")} == {"boss", "desk", "billing", OFFICER}

    office.user("front", roles=[RECORDER])
    key, narrow = (f"Bearer {office.token('front', **rights)}" for rights in ({}, {"publish": ["a"]}))
    assert office.call("POST", "consents", GRANT, key, effects="true")[0] == 200
    assert office.call("POST", "consents", GRANT, narrow)[0] == 403
    assert office.call("POST", "console/link", None, key)[0] == 400
    assert office.call("POST", "subjects/link", {"subject": "ann"}, key)[0] == 403
    by_link = office.stranger()
    assert by_link.get(office.call("POST", "console/link", None, basic("front"))[1]["url"]) == 303
    assert (by_link.get("/console/consents"), by_link.get("/console/audit")) == (200, 403)
    assert office.login(OFFICER).publish("!RESERVE/fleet/HASH{research}", qos=1).reason >= 0x80

    monkeypatch.delitem(ROUTES, "GET /v1/consents")
    assert office.call("GET", "consents", None, basic(OFFICER))[0] == 403
    office.api("PATCH", "users", {"name": OFFICER, "roles": [AUDITOR]})
    assert (officer.get("/console/audit"), officer.get("/console/bindings")) == (200, 403)
    office.api("PATCH", "users", {"name": OFFICER, "roles": []})
    assert officer.get("/console/audit") == 401


def test_the_console_offers_each_role_only_what_it_may_use(office):
    office.api("POST", "consents", GRANT)
    office.purpose("research", "consent")
    office.view("research", drop=["x"])
    office.api("PUT", "reservations", {"filter": "fleet/#", "allow": ["research"]})
    office.api("PUT", "subjects/bindings", {"subject": "ann", "filter": "cars/1/#"})
    for role in ROLES:
        visitor, seen, waiting = logged_in(office, role), set(), ["/console/"]
        if role != RECORDER:
            waiting.append("/console/explain?topic=fleet/ann/x&purpose=research")
        while waiting:
            if (target := waiting.pop()).partition("?")[0] in seen and "topic=" not in target:
                continue
            seen.add(target.partition("?")[0])
            status = visitor.get(target)
            assert status in (200, 303), (role, target, visitor.words)
            waiting += [visitor.headers["location"]] if status == 303 else []
            waiting += map(unescape, re.findall(r'<a [^>]*href="(/console/[^"]*)"', visitor.text))
            for action in re.findall(r'method="post" action="([^"?]*)', visitor.text):
                assert role in ADMITTED[permissions.audience_of("POST", action)], (role, target, action)
        assert ("/console/consents/subject" in seen) == (role != AUDITOR)
        assert ("/console/audit/entry" in seen) == (role != RECORDER)


def test_roles_are_in_the_form_the_policy_file_and_the_audit(office):
    admin = office.visitor()
    admin.get("/console/users/edit")
    office.user("eve")
    assert "is no role" in office.refusal("PATCH", "users", {"name": "eve", "roles": ["admin"]})
    form = {"name": "zoe", "new": "yes", "action": "save", AUDITOR: "on"}
    assert admin.post("/console/users/edit", **form) == 303, admin.words
    text = office.api("GET", "policy")["toml"]
    assert 'roles = ["auditor"]' in text
    office.api("POST", "policy/import", {"toml": text.replace('"auditor"', '"Privacy-Officer"')})
    assert office.api("GET", "users", name="zoe")[0]["roles"] == [OFFICER]
    assert office.api("GET", "audit/log")[-1]["details"]["roles"] == [OFFICER]


def test_a_look_at_a_subjects_record_is_audited(office):
    office.api("POST", "consents", GRANT)
    officer = logged_in(office, OFFICER)
    for _ in range(2):
        assert officer.get("/console/consents/subject", name="ann") == 200
        for path in "consents", "consents/history", "audit/report", "subjects/export":
            assert office.call("GET", path, None, basic(OFFICER), subject="ann")[0] == 200
    office.call("GET", "consents", subject="stranger")
    looks = [one for one in office.api("GET", "audit/log") if one["kind"] == "subject.viewed"]
    assert {(one["subject"], one["details"]["by"]) for one in looks} == {("ann", OFFICER)}
    assert [one["details"]["what"] for one in looks] == [
        "page",
        "consents",
        "history",
        "report",
        "export",
        "export",
    ]
    office.admin.erase("ann")
    assert office.api("GET", "audit/verify")["intact"]
    assert office.api("GET", "audit/log", subject="ann") == []
