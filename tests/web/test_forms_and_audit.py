"""Forms that are sent twice, the way back after a login, and what the audit's pages tell."""

import re
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlencode

from tests.support.site import PASSWORD
from veilmq.web.console import resending


def test_a_form_acts_once_unless_its_values_change(office, monkeypatch):
    visitor, path = office.visitor(), "/console/reservations/edit"
    form = {"new": "yes", "filter": "a", "action": "save", "once": "1"}
    with ThreadPoolExecutor() as pool:
        assert list(pool.map(lambda _: visitor.post(path, **form), range(3))) == [303] * 3
    assert [one["kind"] for one in office.api("GET", "audit/log")].count("reservation.put") == 1
    assert visitor.post(path, **form | {"once": "as on another gateway"}) == 303
    assert visitor.post(path, **form | {"once": "2", "allow": "ads"}) == 400
    office.api("DELETE", "reservations", filter="a")
    assert (visitor.post(path, **form), office.api("GET", "reservations")) == (303, [])
    assert visitor.post(path, **form | {"filter": "b"}) == 303
    assert [one["filter"] for one in office.api("GET", "reservations")] == ["b"]
    monkeypatch.setattr(resending, "MAX_ANSWER_BYTES", 0)
    assert visitor.post(path, **form | {"filter": "b"}) == 409

    office.user("olga", admin=True)
    for wanted in "/console/audit?kind=user", "//other.example", "/console/../my", "https://other.example":
        stranger = office.stranger()
        stranger.get("/login")
        stranger.post(f"/login?{urlencode({'next': wanted})}", user="olga", password=PASSWORD)
        assert stranger.headers["location"] == (wanted if "audit" in wanted else "/console/")


def test_the_audit_shows_before_and_after_but_no_erased_id(office):
    visitor = office.visitor()

    def entries(**query):
        assert visitor.get("/console/audit", **query) == 200
        return re.findall(r'href="(/console/audit/entry[^"]+)', visitor.text)

    for allow in "billing", "research":
        office.api("PUT", "reservations", {"filter": "fleet/annika/#", "allow": [allow]})
    visitor.get(entries(filter="fleet/ann", kind="reservation")[0])
    assert "Allows differs billing research" in visitor.words
    assert entries(filter="heat") == entries(until="2020-01-01") == entries(user="lab") == []

    office.user("lab", restrictions=[{"action": "subscribe", "filter": "fleet/annika/#"}])
    visitor.get("/console/users")
    assert "May not read fleet/annika/#" in visitor.words
    office.api("PUT", "users", {"name": "lab", "password": "another long password"})
    office.admin.erase("annika")
    for entry in entries():
        assert (visitor.get(entry), "annika" in visitor.text) == (200, False)
    visitor.get(entries(user="lab")[0])
    assert ("with a new password" in visitor.words, "argon2" in visitor.text) == (True, False)
    assert office.api("GET", "audit/verify")["intact"]

    for number in range(60):
        office.admin.grant(f"driver{number}", "ads")
    first = entries(kind="consent")
    visitor.get(re.search(r'rel="next" href="([^"]+)', visitor.text)[1].replace("&amp;", "&"))
    assert (len(first), visitor.text.count("audit/entry")) == (50, 10)
