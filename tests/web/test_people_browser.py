"""The pages about people in Chromium, beside real MQTT clients."""

import json
from pathlib import Path

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from tests.web import test_browser
from tests.web.test_browser import MARKUP, fill, follow, press

pytestmark = pytest.mark.slow
browser, page = test_browser.browser, test_browser.page


def check(page, words):
    """The page has these words, fits a phone and passes axe-core."""
    expect(page.locator("body")).to_contain_text(words)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.locator("img[src=x]").count() == 0
    assert [one["id"] for one in Axe().run(page).response["violations"]] == []


def go(office, page, place):
    page.goto(f"{office.http}/console/{place}")


def enter(page, name):
    page.get_by_role("button", name=name, exact=True).press("Enter")


def test_a_double_click_grants_nothing_and_a_grant_is_confirmed(office, page):
    for purpose in "ads", "billing", "research":
        office.purpose(purpose, "consent")
    office.api("POST", "consents", {"subject": "ann", "purpose": "billing", "until": "2099-01-31"})
    page.goto(office.login_link())
    for pause in 0, 150, 800:  # The second click comes before the next page, on it, and once it listens.
        office.admin.grant("ann", "ads")
        go(office, page, "consents/subject?name=ann")
        box = page.get_by_role("button", name="Withdraw ads").bounding_box()
        page.mouse.dblclick(box["x"] + 20, box["y"] + 10, delay=pause / 2)
        expect(page.get_by_role("button", name="Withdraw ads")).to_have_count(0)
    history = office.api("GET", "consents/history", subject="ann")
    assert [(one["purpose"], one["act"]) for one in history[1:]] == [
        ("ads", "granted"),
        ("ads", "withdrawn"),
    ] * 3

    page.set_viewport_size({"width": 360, "height": 700})
    go(office, page, "consents/subject?name=ann")
    enter(page, "Withdraw billing")
    check(page, "ann has withdrawn from billing. The next message is withheld.")
    follow(page, "Grant billing")
    fill(page, source=MARKUP)
    check(page, "The catalog has")
    enter(page, "Preview")
    check(page, "Has ann agreed to billing?")
    enter(page, "Record the grant")
    check(page, "ann has agreed to billing")
    expect(page.locator("tr", has_text="billing")).to_contain_text("until the end of 31 Jan 2099")
    office.admin.withdraw("ann", "billing")
    page.reload()
    expect(page.locator("tr", has_text="billing")).to_contain_text("withdrawn")
    press(page, "Make a link")
    check(page, "a phone cannot open it: set http_url")


def test_a_resident_arrives_hands_over_and_is_erased_on_a_phone(office, page):
    office.api("PUT", "subjects/fields", {"filter": "ble", "id": "mac"})
    office.view("research", "ble", pseudonymise=["mac"])
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(office.login_link())
    go(office, page, "imports")
    follow(page, "Import purposes")
    fill(page, text="purpose\tbasis\nresearch\tconsent")
    check(page, "Or paste its rows")
    enter(page, "Preview")
    enter(page, "Import")
    expect(page.get_by_text("Imported purposes: 1 added")).to_be_visible()
    for kind, rows in (
        ("bindings", "Resident;topic\r\nzoë;beds/7/#\r\n"),
        ("consents", "Resident;purpose\r\nzoë;research\r\n"),
    ):
        go(office, page, f"imports/{kind}")
        page.set_input_files(
            "#file", {"name": "a.csv", "mimeType": "text/csv", "buffer": rows.encode("cp1252")}
        )
        enter(page, "Preview")
        expect(page.get_by_role("alert")).to_contain_text("Columns with other names")
        fill(page, columns="Resident=subject")
        enter(page, "Preview")
        check(page, "read as Windows-1252")
        enter(page, "Import")
        check(page, f"Imported {kind}: 1 ")

    reader = office.reader("!AP/ble{research}")
    office.publish("beds/8/pulse", "60")
    office.publish("ble", '{"mac": "tag-1"}')
    assert office.received(reader) == []
    go(office, page, "bindings")
    follow(page, "Unassigned topics and devices")
    check(page, "beds/8/pulse")
    follow(page, "Bind tag-1")
    fill(page, subject="zoë", until="2099-01-31")
    check(page, "Or a device's id")
    enter(page, "Preview")
    enter(page, "Bind it")
    check(page, "Bound the device tag-1 to zoë")
    office.publish("ble", '{"mac": "tag-1"}')
    [payload] = office.received(reader)
    follow(page, "Look up pseudonyms")
    fill(page, reader="anonymous")
    enter(page, "Look up")
    check(page, json.loads(payload)["mac"])

    follow(page, "zoë", "Hand over beds/7/#")
    fill(page, to="bob")
    check(page, "Nobody gets them")
    enter(page, "Preview")
    enter(page, "Hand over")
    expect(page.get_by_text("Handed over from zoë to bob: beds/7/#.")).to_be_visible()
    go(office, page, "bindings?q=beds/7/pulse")
    check(page, "beds/7/pulse is now about bob.")
    expect(page.locator("tr", has_text="zoë")).to_contain_text("ended")
    follow(page, "Unbind beds/7/#")
    check(page, "It was a mistake")
    enter(page, "Preview")
    enter(page, "Unbind it")
    expect(page.get_by_text("Unbound beds/7/# from bob.")).to_be_visible()
    go(office, page, "consents")
    follow(page, "Subjects with traffic and no record")
    check(page, "neither given nor withdrawn")

    go(office, page, "consents")
    follow(page, "zoë")
    with page.expect_download() as download:
        follow(page, "Download their record")
    assert len(json.loads(Path(download.value.path()).read_text())["bindings"]) == 2
    follow(page, "Erase them…")
    enter(page, "Preview")
    check(page, "Erase zoë?")
    assert office.admin.consents("zoë")
    page.get_by_label("I understand").press("Space")
    enter(page, "Erase for good")
    check(page, "Erased zoë")
    assert page.locator("dd").first.inner_text() in str(office.api("GET", "audit/log"))
    assert office.files_holding("zoë") == []
