"""Every page in Chromium, beside real MQTT clients."""

import json
import re
import subprocess
from pathlib import Path
from urllib.parse import quote

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.process import VEILMQ, veilmq
from tests.support.site import PASSWORD
from tests.support.waiting import DEADLINE, program
from tests.web.conftest import Office
from veilmq.geo import GeoClient

pytestmark = pytest.mark.slow

MARKUP = "<img src=x onerror=alert(1)>\"'&amp;"
PAGES = "", "clients", "explain", "audit", "consents", "consents/record"
PAGES += "reservations", "purposes", "views", "subject_fields", "users", "fences"


@pytest.fixture(scope="module")
def browser():
    expect.set_options(timeout=DEADLINE * 1000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium", "chromium"))


@pytest.fixture
def page(browser):
    """It fails the test if a script breaks, the policy blocks something, or another host is asked."""
    faults = []
    with browser.new_context() as context:
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
        page.on("request", lambda one: one.url.startswith("http://127.0.0.1:") or faults.append(one.url))
        yield page
    assert faults == []


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def follow(page, *names):
    for name in names:
        page.get_by_role("link", name=name, exact=True).click()


def fill(page, **values):
    for name, value in values.items():
        page.fill(f"#{name}", value)


def test_a_click_on_withdraw_stops_the_next_message(office, page):
    office.admin.grant("ann", "marketing")
    reader = office.reader_for("marketing")
    office.publish("fleet/ann/km", "before")
    assert office.received(reader) == ["before"]
    page.goto(office.login_link())
    expect(page.locator("tr.delivered", has_text="marketing")).to_be_visible()

    follow(page, "Consents", "ann")
    page.get_by_role("button", name="Withdraw marketing").focus()
    expect(page.get_by_text("Held while you use it")).to_be_visible()
    press(page, "Withdraw marketing")
    expect(page.get_by_text("The next message is withheld")).to_be_visible()
    follow(page, "Flows")
    office.publish("fleet/ann/km", "after")
    assert office.received(reader) == []
    expect(page.locator("tr.withheld")).to_contain_text("has withdrawn")  # With no reload.
    expect(page.locator("svg .wire.withheld")).to_have_count(1)

    follow(page, "Try a topic")
    fill(page, topic="fleet/ann/km")
    press(page, "Explain")
    expect(page.get_by_label("The answer")).to_contain_text("Withheld: the subject has withdrawn")
    follow(page, "Audit")
    press(page, "Verify the audit")
    expect(page.get_by_text("The audit is intact")).to_be_visible()
    expect(page.locator("tbody tr").first).to_contain_text("Withdrawn marketing")


def test_a_subject_switches_downloads_and_erases_by_keyboard(office, page):
    office.purpose("billing", "contract")
    office.admin.grant("ann", "marketing")
    reader = office.reader_for("marketing")
    office.publish("fleet/ann/km", "1", retain=True)
    assert office.received(reader) == ["1"]
    page.goto(veilmq("subject", "link", "ann", "--data", office.data).stdout.strip())
    expect(page.locator(".use", has_text="Marketing")).to_contain_text("got 1 message,")
    expect(page.locator(".use", has_text="Billing")).to_contain_text("Always on")

    page.keyboard.press("Tab")
    for state, got in ("false", []), ("true", ["2"]):
        expect(page.get_by_role("switch")).to_be_focused()
        page.keyboard.press("Space")
        expect(page.get_by_role("switch")).to_have_attribute("aria-checked", state)
        office.publish("fleet/ann/km", "2")
        assert office.received(reader) == got

    with page.expect_download() as download:
        follow(page, "Download my record")
    history = json.loads(Path(download.value.path()).read_text())["history"]
    assert [(act["act"], act["by"]) for act in history[1:]] == [
        ("withdrawn", ":subject"),
        ("granted", ":subject"),
    ]
    follow(page, "Erase my data…")
    page.get_by_label("I understand").check()
    press(page, "Erase my data")
    expect(page.get_by_role("heading")).to_have_text("Your data has been erased")
    assert office.admin.consents("ann") == []


def test_the_second_half_of_a_double_click_does_not_switch_back(office, page):
    office.admin.grant("ann", "marketing")
    page.goto(office.link_of("ann"))
    devtools = page.context.new_cdp_session(page)
    devtools.send("Animation.enable")
    devtools.send("Animation.setPlaybackRate", {"playbackRate": 0})  # The second click is always in time.
    page.get_by_role("switch").click()
    expect(page.get_by_role("switch")).to_have_attribute("aria-checked", "false")
    expect(page.get_by_role("switch")).to_have_css("pointer-events", "none")
    devtools.send("Animation.setPlaybackRate", {"playbackRate": 1})
    page.get_by_role("switch").click()
    expect(page.get_by_role("switch")).to_have_attribute("aria-checked", "true")


def test_a_reservation_is_previewed_saved_and_removed(office, page):
    reader = office.reader("!AP/heat/HASH{research}", client_id="lab")
    page.goto(office.login_link())
    follow(page, "Reservations", "Add a reservation")
    fill(page, filter=" heat/# ", allow="billing,a|b")
    press(page, "Save")
    expect(page.get_by_role("alert")).to_contain_text("is not a purpose")
    fill(page, allow="billing")
    press(page, "Preview")
    expect(page.locator(".preview")).to_contain_text(
        "lab (anonymous) loses heat/# for research: no reservation"
    )
    assert office.api("GET", "reservations") == []
    press(page, "Save")
    follow(page, "Edit heat/#")
    office.publish("heat/1", "reserved")
    press(page, "Remove…")
    expect(page.locator(".preview")).to_contain_text("lab (anonymous) gains heat/# for research: it gets")
    press(page, "Yes, remove it")
    expect(page.get_by_text("Removed the reservation on heat/#")).to_be_visible()
    office.publish("heat/1", "open")
    assert office.received(reader) == ["open"]


def test_users_purposes_views_and_consents_are_edited(office, page):
    page.goto(office.login_link())
    follow(page, "Users", "Add a user")
    fill(page, name="lab", password=PASSWORD, subscribe="fleet/#\nmarker", purposes="research")
    press(page, "Save")
    expect(page.locator(".preview")).to_contain_text("closes the server to clients with no login")
    fill(page, password=PASSWORD)
    press(page, "Save")
    follow(page, "Purposes", "Add a purpose")
    reader = office.login("lab", reading=["fleet/#"])
    fill(page, path="research", description="A study.")
    press(page, "Save")
    follow(page, "Consents", "Record a consent")
    fill(page, subject="ann", purpose="research", until="2099-01-31", source="form 7")
    press(page, "Preview")
    expect(page.locator(".preview")).to_contain_text("lab")
    press(page, "Record the grant")
    expect(page.get_by_role("table").get_by_text("until the end of 31 Jan 2099")).to_be_visible()
    follow(page, "Views", "Add a view")
    fill(page, filter="fleet/#", purpose="research", round="lat=1")
    press(page, "Preview")
    expect(page.locator(".preview")).to_contain_text(
        "reads fleet/ann/# for research: it gets less of the payload"
    )
    press(page, "Save")

    office.user("car", publish=["#"])
    office.login("car").publish("fleet/ann/position", '{"lat": 52.52}')
    assert reader.message().payload == b'{"lat":52.5}'
    follow(page, "Clients")
    expect(page.locator("tr", has_text="lab")).to_contain_text("fleet/# for research")
    follow(page, "Users", "lab")
    page.select_option("#status", "revoked")
    press(page, "Save")
    press(page, "Yes, revoke for good")
    assert reader.closing_reason() == 0x87


def test_a_drawn_fence_reaches_a_client_whose_position_no_page_has(serve, page, tmp_path):
    office = Office(serve(geo=True))
    page.goto(office.login_link())
    follow(page, "Fences")
    box = page.locator("#map").bounding_box()
    for x, y in (-80, 60), (80, 60), (0, -80):
        page.mouse.click(box["x"] + box["width"] / 2 + x, box["y"] + box["height"] / 2 + y)
    fill(page, id=MARKUP, topic="weather", content="sand")
    press(page, "Save")
    page.locator("#map path.fence").hover()
    expect(page.locator(".leaflet-tooltip")).to_have_text(f"{MARKUP} of operator: weather")
    with GeoClient(office.url, "car7", state_file=tmp_path / "car7") as car:
        car.subscribe("weather")
        car.publish_position(30.12345, 0.54321)
        assert next(car.notices(timeout=DEADLINE)).content == "sand"
    page.reload()
    assert not re.search(r"car7|30\.12|0\.54", page.content())

    page.locator("#map").press("Enter")
    assert json.loads(page.input_value("#region"))["radius"] == 200
    follow(page, f"Remove {MARKUP} of operator")
    press(page, "Remove the fence")
    expect(page.get_by_text("There are no fences yet")).to_be_visible()


def test_markup_stays_text_and_every_page_fits_a_phone(serve, page):
    office, topic = Office(serve(geo=True)), f"fleet/{MARKUP}/km"
    typed = f'fleet/"{MARKUP}"/km'
    office.api("PUT", "purposes", {"path": MARKUP, "description": MARKUP})
    office.api("PUT", "reservations", {"filter": f'fleet/"{MARKUP}"/#', "allow": [MARKUP]})
    office.view(MARKUP, typed, drop=[f'"{MARKUP}"'])
    office.admin.grant(MARKUP, MARKUP, source=MARKUP)
    office.user(MARKUP, subscribe=[typed], publish=[typed], purposes=[MARKUP])
    client = office.login(MARKUP, client_id=MARKUP + "x" * 200, reading=[topic])
    client.publish(topic, "{}")
    client.message()
    text, console = quote(MARKUP), f"{office.http}/console/"
    places = [office.link_of(MARKUP), *(console + one for one in PAGES)]
    places += [
        console + one
        for one in (
            f"consents/subject?name={text}",
            f"consents?q={text}x",
            f"explain?topic={quote(topic)}&purpose={text}&user={text}",
            f"explain?topic=a&user={text}x",
            f"users/edit?name={text}",
            f"purposes/edit?path={text}",
            f"views/edit?filter={quote(topic)}&purpose={text}",
        )
    ]
    page.goto(office.login_link())
    page.set_viewport_size({"width": 360, "height": 700})
    without = []
    for place in places:
        page.goto(place)
        assert page.locator("img[src=x]").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") == 360, place
        values = page.locator("input").evaluate_all("all => all.map(one => one.value)")
        if MARKUP not in page.inner_text("body") + "".join(values):
            without.append(place.removeprefix(console))
    assert without == ["explain", "subject_fields", "fences"]


def test_lists_are_searched_and_paged_behind_a_password(office, page):
    rows = "".join(f"driver{number:03},billing\n" for number in range(120))
    office.api("POST", "consents/import", {"csv": f"subject,purpose\n{rows}"})
    office.user("olga", admin=True)
    page.goto(office.http)
    fill(page, user="olga", password=PASSWORD)
    page.keyboard.press("Enter")
    follow(page, "Consents", "Next", "Next")
    expect(page.locator("tbody th")).to_have_text([f"driver{number}" for number in range(100, 120)])
    page.get_by_label("Search subjects").fill("VER07")
    press(page, "Search")
    expect(page.locator("tbody tr")).to_have_count(10)
    light = page.evaluate("getComputedStyle(document.body).backgroundColor")
    page.emulate_media(color_scheme="dark")
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") != light
    press(page, "Log out")
    expect(page.get_by_label("Password")).to_be_visible()


def test_in_the_demo_a_withdrawal_stops_a_driver_s_flow(page):
    with subprocess.Popen([*VEILMQ, "demo", "--no-browser"], stdout=subprocess.PIPE, text=True) as demo:

        def said(pattern):
            return next(found for line in demo.stdout if (found := re.search(pattern, line)))[1]

        try:
            page.goto(said(r"console +(http\S+)"))
            folder = Path(said("VEILMQ_DATA=(.*)"))
            said("reaches: (accounts, adverts, university, workshop)")
            follow(page, "Consents", "driver-1")
            press(page, "Withdraw marketing")
            said("reaches: (accounts, university, workshop)")
            follow(page, "Flows")
            expect(page.locator("tr.delivered.idle")).to_contain_text("adverts")
        finally:
            demo.terminate()
        assert (demo.wait(DEADLINE), folder.exists()) == (0, False)


def test_leftovers_and_unassigned_topics_are_dealt_with_on_a_phone(office, page):
    topic = f"beds/{MARKUP}{'x' * 80}"
    office.purpose("research", "consent")
    office.admin.bind("bob", "beds/7/#")
    office.api("PUT", "reservations", {"filter": f'cars/"ann {MARKUP}"', "allow": ["research"]})
    office.admin.erase("ann")
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(office.login_link())
    office.publish(topic, "60")
    expect(page.get_by_label("Unassigned topics with traffic")).to_contain_text(topic)  # With no reload.
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    press(page, f"Dismiss the reservation on cars/ann {MARKUP}")
    expect(page.get_by_text("Dismissed the reservation on cars/ann")).to_be_visible()
    expect(page.get_by_label("Left by an erasure")).to_have_count(0)
    follow(page, f"Why withheld? {topic}")
    expect(page.locator(".command").first).to_contain_text("veilmq subject bind SUBJECT 'beds/<img")
    assert page.evaluate("document.documentElement.scrollWidth") == 360
