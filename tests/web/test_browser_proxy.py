"""The console and a subject's page in Chromium, through HAProxy with TLS."""

import socket
import subprocess

import pytest
from playwright.sync_api import expect

from tests.support.certificates import Authority
from tests.support.site import PASSWORD
from tests.support.waiting import DEADLINE, program
from tests.web.conftest import Office
from tests.web.test_browser import browser  # noqa: F401

pytestmark = pytest.mark.slow


def start_proxy(cleanup, folder, front, behind):
    cert_file, key_file = Authority(folder).issue("localhost")
    (pem := folder / "proxy.pem").write_text(cert_file.read_text() + key_file.read_text())
    lines = ["global", "maxconn 450", "nbthread 1", "listen web", "mode http", "option forwardfor"]
    lines += [f"bind fd@{front.fileno()} ssl crt {pem} alpn h2,http/1.1"]
    lines += [f"timeout {name} {DEADLINE}s" for name in ("connect", "client", "server")]
    lines += [f"server veilmq {behind.removeprefix('http://')}", ""]
    (config := folder / "haproxy.cfg").write_text("\n".join(lines))
    words = [program("haproxy", "haproxy"), "-db", "-f", config]
    cleanup.callback(cleanup.enter_context(subprocess.Popen(words, pass_fds=[front.fileno()])).kill)


def test_an_admin_and_a_subject_work_through_a_tls_proxy(serve, browser, cleanup, tmp_path):  # noqa: F811
    front = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
    public = f"https://localhost:{front.getsockname()[1]}"
    office = Office(serve(http_url=public))
    start_proxy(cleanup, tmp_path / "proxy", front, office.http)
    office.admin.grant("ann", "marketing")
    office.user("olga", admin=True)
    office.user("ads", subscribe=["#"], purposes=["marketing"])
    office.user("car", publish=["#"])
    office.operator = office.login("car")
    reader = office.login("ads", reading=["fleet/#", "heat/#"])
    context = cleanup.enter_context(browser.new_context(ignore_https_errors=True))
    page, asked = context.new_page(), []
    page.on("request", lambda request: asked.append(request.url))

    deep_link = f"{public}/console/reservations?q=heat%2F%23"
    page.goto(deep_link)
    page.fill("#user", "olga")
    page.get_by_label("Password").fill(PASSWORD)
    page.keyboard.press("Enter")
    expect(page.get_by_role("searchbox")).to_have_value("heat/#")
    assert page.url == deep_link
    assert {cookie["secure"] for cookie in context.cookies()} == {True}
    page.get_by_role("link", name="Add a reservation").first.click()
    page.fill("#filter", "heat/#")
    page.fill("#allow", "billing")
    page.get_by_role("button", name="Save", exact=True).click()
    page.wait_for_url(lambda url: "/edit" not in url)
    expect(page.get_by_role("link", name="heat/#").first).to_be_visible()
    office.publish("heat/1", "reserved")
    office.publish("fleet/ann/km", "before")
    assert office.received(reader) == ["before"]

    context.clear_cookies()
    page.goto(office.link_of("ann"))
    page.get_by_role("switch").click()
    expect(page.get_by_role("switch")).to_have_attribute("aria-checked", "false")
    office.publish("fleet/ann/km", "after")
    assert office.received(reader) == []
    assert [url for url in asked if not url.startswith(f"{public}/")] == []
