"""The console's frame, and the pages that set a server up, in Chromium."""

import json

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from tests.web.conftest import Office
from tests.web.test_browser import browser, fill, follow, page, press  # noqa: F401
from tests.web.test_fences import CIRCLE

# ruff: noqa: F811
pytestmark = pytest.mark.slow

POSITION = {"path": "lat", "type": "number", "looks_like": "position"}
GROUP = {"filter": "cars/+/gps", "topics": 3, "messages": 9, "format": "json", "fields": [POSITION]}


def discover(office):
    office.api("PUT", "discovery", {"source": "gateway", "seconds": 5, "groups": [GROUP]})


def faults_of(page, axe):
    faults = [(page.url, one["id"], one["nodes"][0]["html"]) for one in axe.run(page).response["violations"]]
    if page.evaluate("document.documentElement.scrollWidth") > 360:
        faults.append((page.url, "scrolls sideways"))
    return faults


def test_every_page_in_the_menu_fits_a_phone_and_passes_axe(serve, page):
    office, axe, faults = Office(serve(geo=True)), Axe(), []
    discover(office)
    office.admin.grant("ann", "ads")
    office.user("lab", subscribe=["fleet/#"], deny=["fleet/bob/#"], purposes=["ads"])
    office.view("ads", drop=["latitude_as_mistyped"])
    reader = office.login("lab", reading=["fleet/#"])
    office.user("car", publish=["#"])
    office.login("car").publish("fleet/ann/gps", '{"lat": 1}')
    reader.message()
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(office.login_link())
    page.get_by_role("button", name="Menu").press("Enter")
    page.keyboard.press("Tab")
    expect(page.get_by_role("link", name="Flows")).to_be_focused()
    places = page.locator("header nav a").evaluate_all("all => all.map(one => one.href)")
    assert len(places) >= 16
    follow(page, "Fences")
    fill(page, id="depot", topic="parking", region=json.dumps(CIRCLE))
    press(page, "Save")
    expect(page.locator("#map path.fence")).to_have_count(1)
    below = ["users/edit", "audit/entry?number=2"]
    below += [f"fences/{one}?source=operator&id=depot" for one in ("one", "one/remove")]
    for place in *places, *(f"{office.http}/console/{one}" for one in below):
        assert page.goto(place).ok, place
        faults += faults_of(page, axe)

    page.goto(f"{office.http}/console/reservations/edit")
    fill(page, filter="fleet/#", prohibit="ads")
    press(page, "Preview")
    expect(page.locator(".preview li").first).to_contain_text("loses fleet/ann/#")
    faults += faults_of(page, axe)
    assert faults == []


def test_a_server_is_set_up_from_a_deep_link(office, page):
    discover(office)
    page.goto(f"{office.http}/console/discovery?q=cars")
    expect(page.get_by_label("Password")).to_be_visible()
    page.goto(office.login_link())
    follow(page, "Add a template for cars/+/gps")
    press(page, "Preview")
    page.get_by_role("button", name="Save").dblclick()
    expect(page.get_by_role("status")).to_have_text("Saved the template cars/{subject}/#")
    with_banner = page.locator("table").bounding_box()
    press(page, "Close")
    assert page.locator("table").bounding_box() == with_banner
    for verb in "Removed", "Retracted":
        follow(page, "cars/{subject}/#")
        press(page, "Remove…")
        page.get_by_label("It was a mistake").set_checked(verb == "Retracted")
        press(page, "Yes, remove it")
        expect(page.get_by_role("status")).to_have_text(f"{verb} the template cars/{{subject}}/#")

    follow(page, "Flows")
    expect(page.get_by_label("Start here")).to_contain_text(office.url)
    office.api("PUT", "reservations", {"filter": "heat/#", "allow": ["billing"]})
    follow(page, "Presubscriptions", "Add a presubscription")
    fill(page, client_id="meter", filter="heat/#", purpose="billing")
    press(page, "Preview")
    press(page, "Save")
    expect(page.get_by_role("status")).to_have_text("Saved the presubscription of meter to heat/#")
    reader = office.reader("heat/#", client_id="meter")
    office.publish("heat/1", "20")
    assert office.received(reader) == ["20"]
    assert [one["purpose"] for one in office.api("GET", "presubscriptions")] == ["billing"]
    office.api("DELETE", "presubscriptions", client_id="meter", filter="heat/#")
    assert office.api("GET", "presubscriptions") == []

    follow(page, "Clients", "End the session meter")
    page.get_by_role("button", name="End the session").dblclick()
    expect(page.get_by_role("status")).to_contain_text("Ended the session meter")
    follow(page, "Audit")
    page.select_option("#kind", "presubscription")
    press(page, "Search")
    follow(page, "Presubscription removed")
    expect(page.locator("tr", has_text="Purpose").locator("td")).to_have_text(["billing", "none"])
