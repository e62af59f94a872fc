"""The console in Chromium, on two gateways that share PostgreSQL and a broker."""

import json
import shutil

import pytest
from playwright.sync_api import expect

from tests.web.conftest import Office
from tests.web.test_browser import browser, page  # noqa: F401
from veilmq.geo import GeoClient

pytestmark = pytest.mark.slow

PUBLIC = "http://console.example"
"""The balancer's address, which both gateways are given. The browser goes to each gateway directly."""


def test_one_login_and_its_changes_hold_on_both_gateways(serve, page, tmp_path):  # noqa: F811
    first = Office(serve(geo=True, http_url=PUBLIC))
    (folder := tmp_path / "second").mkdir(0o700)
    shutil.copy(first.data / "admin.token", folder)
    second = Office(serve(data=folder, http_url=PUBLIC))
    reader = second.reader("!AP/heat/HASH{research}")
    second.publish("heat/1", "open")
    assert second.received(reader) == ["open"]

    page.goto(first.login_link().replace(PUBLIC, first.http))
    page.goto(f"{first.http}/console/reservations")
    page.get_by_role("link", name="Add a reservation").first.click()
    page.fill("#filter", "heat/#")
    page.fill("#allow", "billing")
    page.get_by_role("button", name="Save", exact=True).click()
    page.wait_for_url(lambda url: "/edit" not in url)
    second.publish("heat/1", "reserved")
    assert second.received(reader) == []
    page.goto(f"{second.http}/console/reservations")
    expect(page.get_by_role("link", name="heat/#").first).to_be_visible()

    page.goto(f"{first.http}/console/fences")
    page.fill("#id", "depot")
    page.fill("#topic", "parking")
    page.fill("#region", json.dumps({"type": "Point", "coordinates": [11.3, 44.5], "radius": 300}))
    page.get_by_role("button", name="Save", exact=True).click()
    expect(page.get_by_text("Saved the fence depot of operator.")).to_be_visible()
    with GeoClient(second.url, "operator") as source:
        assert [fence["id"] for fence in source.fences()] == ["depot"]
    page.goto(f"{second.http}/console/fences")
    expect(page.get_by_text("open the console of the gateway that has that setting")).to_be_visible()
